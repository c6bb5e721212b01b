//! Importing buckets from another store, with their history and their settings.
//!
//! An import only reads the source. It walks each `bucket` in order of key, brings each `key`'s missing versions from
//! the oldest on, and commits an `object` only once it has been verified. Every commit stands by itself, so after a
//! crash it goes on from the last page that it finished, and a later run finds what is new from the listing alone.

mod bucket;
mod key;
mod object;
mod record;
mod run;
mod settings;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

pub use record::{Counts, ImportReport, Problem, Selection};

use crate::Timestamp;
use crate::catalog::{Attempts, Batch, KeyRange, Record, Table};
use crate::identity::Identity;
use crate::objects::imported::ImportSource;
use crate::objects::settings::SettingKind;
use crate::objects::targets::is_target_name;
use crate::objects::{ObjectError, Objects, TargetKind};
use crate::s3::S3;
use record::{Import, MAX_PROBLEMS, problem_key, problems_of};

const TICK: Duration = Duration::from_millis(250);
const TIDY_EVERY: Duration = Duration::from_secs(3600);
const MAX_IMPORTS: usize = 2000;
const BUCKETS_PER_PAGE: usize = 1000;

type Result<T, E = ObjectError> = std::result::Result<T, E>;

/// The store's imports, of which each remote has at most one. Any gateway can start and follow them, and one runs them.
#[derive(Clone)]
pub struct Imports {
    objects: Objects,
    identity: Identity,
    s3: S3,
}

impl Imports {
    /// All three must be of one store.
    pub fn new(objects: Objects, identity: Identity, s3: S3) -> Self {
        Imports { objects, identity, s3 }
    }

    /// Changes a remote's record. `change` gives the new one, or `None` to leave things as they are.
    async fn change(
        &self,
        remote: &str,
        change: impl Fn(Option<Import>, &mut Batch) -> Result<Option<Import>>,
    ) -> Result<bool> {
        let (catalog, mut attempts) = (self.objects.catalog(), Attempts::default());
        loop {
            let mut batch = Batch::default();
            let old = catalog.watch(&mut batch, &Import::key(remote)).await?;
            let Some(new) = change(old, &mut batch)? else { return Ok(false) };
            batch.put(Import::key(remote), &new);
            if attempts.commit(catalog, batch).await? {
                return Ok(true);
            }
        }
    }

    /// Asks for a whole run from now on. If the same import is under way, it ends its pass and makes another. Returns
    /// false if another selection is being imported from that remote.
    pub async fn start(&self, remote: &str, selection: Selection) -> Result<bool> {
        let missing = || ObjectError::Invalid(TargetKind::Remote.missing(remote));
        self.objects.target(TargetKind::Remote, remote).await?.ok_or_else(missing)?;
        selection.check().map_err(ObjectError::Invalid)?;
        let change = |old: Option<Import>, batch: &mut Batch| match old {
            Some(old) if old.is_running() => Ok((old.selection == selection).then_some(Import { again: true, ..old })),
            old => {
                old.inspect(|old| old.delete_problems(remote, batch));
                Ok(Some(Import::new(selection.clone())))
            }
        };
        self.change(remote, change).await
    }

    /// Stops an import, and says whether one was under way. What it has brought stays.
    pub async fn cancel(&self, remote: &str) -> Result<bool> {
        let cancel =
            |old: Import| Import { ended: Some(Timestamp::now()), stopped: Some("it was cancelled".into()), ..old };
        Ok(is_target_name(remote)
            && self.change(remote, |old, _| Ok(old.filter(Import::is_running).map(cancel))).await?)
    }

    /// Stops a remote's import, and forgets it and what was deleted here since it began. Says whether there was one.
    pub async fn forget(&self, remote: &str) -> Result<bool> {
        self.cancel(remote).await?;
        let mut after = String::new();
        loop {
            let page = self
                .objects
                .buckets("", &after, BUCKETS_PER_PAGE, |it| it.has_setting(SettingKind::ImportSource))
                .await?;
            for bucket in &page {
                if self
                    .objects
                    .setting::<ImportSource>(bucket)
                    .await?
                    .is_some_and(|source| source.route.target == remote)
                {
                    self.objects.set_setting::<ImportSource>(bucket, None).await?;
                }
            }
            let Some(last) = page.get(BUCKETS_PER_PAGE - 1) else { break };
            after.clone_from(&last.name);
        }
        let (catalog, mut batch) = (self.objects.catalog(), Batch::default());
        let old = if is_target_name(remote) {
            catalog.watch::<Import>(&mut batch, &Import::key(remote)).await?
        } else {
            None
        };
        let Some(old) = old else { return Ok(false) };
        old.delete_problems(remote, &mut batch);
        batch.delete(Import::key(remote));
        Ok(Attempts::default().commit(catalog, batch).await?)
    }

    async fn records(&self) -> Result<Vec<(String, Import)>> {
        let stored = self.objects.catalog().scan(&KeyRange::prefix(Import::key("")), MAX_IMPORTS).await?;
        let name = |at: &[u8]| String::from_utf8_lossy(&at[Table::Import.key(&[b"r"]).len()..]).into_owned();
        stored.iter().map(|(at, bytes)| Ok((name(at), Import::decode(bytes)?))).collect()
    }

    /// The latest import from each remote that has had one.
    pub async fn report(&self) -> Result<Vec<ImportReport>> {
        Ok(self.records().await?.into_iter().map(|(remote, import)| import.report(remote)).collect())
    }

    /// What the latest import from a remote could not bring, from the `skip`th on. The first 10,000 are kept.
    pub async fn problems(&self, remote: &str, skip: usize, limit: usize) -> Result<Vec<Problem>> {
        if !is_target_name(remote) {
            return Ok(Vec::new());
        }
        let range = KeyRange { start: problem_key(remote, (skip as u64).min(MAX_PROBLEMS)), ..problems_of(remote) };
        self.objects.catalog().scan(&range, limit).await?.iter().map(|(_, bytes)| Ok(Problem::decode(bytes)?)).collect()
    }

    /// Runs the imports that are asked for, until it is dropped. Only one process should run it at a time.
    pub fn run(&self) -> BoxFuture<'static, ()> {
        let this = self.clone();
        Box::pin(async move {
            let (mut tasks, mut tidied) = (HashMap::<String, AbortOnDropHandle<()>>::new(), Instant::now());
            let mut _tidying = None;
            loop {
                tasks.retain(|_, task| !task.is_finished());
                for (remote, _) in this.records().await.unwrap_or_default().into_iter().filter(|it| it.1.is_running()) {
                    let run = || AbortOnDropHandle::new(tokio::spawn(run::run(this.clone(), remote.clone())));
                    tasks.entry(remote.clone()).or_insert_with(run);
                }
                if tidied.elapsed() > TIDY_EVERY {
                    let objects = this.objects.clone();
                    _tidying =
                        Some(AbortOnDropHandle::new(tokio::spawn(
                            async move { objects.remove_old_tombstones().await },
                        )));
                    tidied = Instant::now();
                }
                tokio::time::sleep(TICK).await;
            }
        })
    }
}
