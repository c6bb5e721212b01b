//! The master keys of a running gateway: what status says of them, and the task that rotates them.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use tomos_gateway::{OtherKeys, Rotation};

use crate::status::{JobOutcome, RotationStatus};
use crate::store::unix_now;

const REVIEW_RETRY: Duration = Duration::from_secs(10);

pub(crate) struct MasterKeys {
    pub(crate) rotation: Arc<Rotation>,
    task: Mutex<Option<AbortOnDropHandle<()>>>,
    last: Arc<Mutex<Option<JobOutcome>>>,
}

/// What to do about the keys that the store needs beside the current one.
pub(super) fn advise(keys: &OtherKeys) -> impl Iterator<Item = String> {
    let missing = keys.missing.iter().map(|id| {
        format!(
            "Some objects or access keys are sealed under master key {id}, which this gateway lacks. Restart with it \
             as TOMOS_MASTER_KEY, or as TOMOS_OLD_MASTER_KEY beside a new one. If it is lost, delete them and run \
             `tomos kms rotate`."
        )
    });
    let old = keys.old.iter().map(|id| {
        format!("The old master key {id} is still needed. Once every gateway has the new one, run `tomos kms rotate`.")
    });
    missing.chain(old)
}

impl MasterKeys {
    pub(super) fn new(rotation: Rotation) -> Self {
        MasterKeys { rotation: Arc::new(rotation), task: Mutex::default(), last: Arc::default() }
    }

    /// Finds out which keys the store needs, if that is in doubt.
    pub(crate) fn review(&self) -> impl Future<Output = ()> + use<> {
        let rotation = self.rotation.clone();
        async move {
            while let Err(error) = rotation.review().await {
                tracing::debug!(%error, "the master keys in use are not known yet");
                tokio::time::sleep(REVIEW_RETRY).await;
            }
        }
    }

    /// Starts a rotation in this process, unless one is running.
    pub(crate) fn start_rotation(&self) {
        let mut task = self.task.lock();
        if task.as_ref().is_some_and(|task| !task.is_finished()) {
            return;
        }
        let (rotation, last) = (self.rotation.clone(), self.last.clone());
        *task = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let left = rotation.rotate().await.map(|left| [left.missing, left.old].concat().join(" and "));
            let (complete, resealed) = (left.as_ref().is_ok_and(String::is_empty), rotation.resealed());
            let message = match left {
                Ok(_) if complete => format!("resealed {resealed} records; the store needs no other master key"),
                Ok(ids) => format!(
                    "resealed {resealed} records, but master key {ids} is still needed; every gateway must have the \
                     new key as TOMOS_MASTER_KEY and that one as TOMOS_OLD_MASTER_KEY"
                ),
                Err(error) => error.to_string(),
            };
            *last.lock() = Some(JobOutcome { complete, message, at: unix_now() });
        })));
    }

    pub(crate) fn rotation_status(&self) -> RotationStatus {
        let running = self.task.lock().as_ref().is_some_and(|task| !task.is_finished());
        RotationStatus { running, resealed: self.rotation.resealed(), last: self.last.lock().clone() }
    }
}
