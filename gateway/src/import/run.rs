//! One pass of an import over its buckets, and saving its progress as it goes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::record::{Counts, Import, MAX_PROBLEMS, Problem, problem_key};
use super::{Imports, Result, bucket};
use crate::Timestamp;
use crate::catalog::Batch;
use crate::client::{Client, excerpt};

const SAVE_EVERY: Duration = Duration::from_millis(500);

/// Each holds a chunk in memory while it is coded.
const LARGE_PIECES_AT_ONCE: usize = 8;

/// What a pass has done. The catalog's copy is at most [`SAVE_EVERY`] behind.
pub(super) struct Progress {
    pub(super) cursor: (String, String),
    pub(super) counts: Counts,
    /// With their numbers.
    unsaved: Vec<(u64, Problem)>,
    /// Versions in a row that failed for a reason that was not their own.
    pub(super) outages: u32,
}

/// What the tasks of a pass share.
pub(super) struct Run {
    pub(super) imports: Imports,
    pub(super) remote: String,
    pub(super) client: Client,
    pub(super) owner: String,
    pub(super) large_pieces: Semaphore,
    pub(super) progress: Mutex<Progress>,
}

impl Run {
    /// Notes something that cannot be brought: a bucket, one of its settings, or a version of a key.
    pub(super) fn problem(&self, bucket: &str, version: Option<(&str, String)>, reason: impl ToString) {
        let (reason, (key, version)) = (reason.to_string(), version.map(|(key, id)| (key.to_owned(), id)).unzip());
        tracing::warn!(remote = self.remote, bucket, key, version, reason, "something could not be imported");
        let mut progress = self.progress.lock();
        let number = progress.counts.problems;
        progress.counts.problems += 1;
        if number < MAX_PROBLEMS {
            progress.unsaved.push((number, Problem { bucket: bucket.to_owned(), key, version, reason }));
        }
    }

    /// Goes through the buckets from the cursor on. The error says why it could not go on.
    async fn pass(self: &Arc<Self>, import: &Import) -> Result<(), String> {
        let mut buckets = import.selection.buckets.clone();
        if buckets.is_empty() {
            let names = self
                .client
                .buckets()
                .await
                .map_err(|failure| format!("the remote's buckets cannot be listed: {failure}"))?;
            buckets = names.into_iter().map(|name| (name.clone(), name)).collect();
        }
        buckets.sort_by(|a, b| a.1.cmp(&b.1));
        buckets.dedup();
        for (source_name, here) in buckets.into_iter().filter(|(_, here)| *here >= import.cursor.0) {
            let after = if here == import.cursor.0 { import.cursor.1.clone() } else { String::new() };
            self.progress.lock().cursor = (here.clone(), after.clone());
            bucket::import(self, &source_name, &here, &after).await?;
        }
        Ok(())
    }

    /// Writes the progress into the record, and ends that if the pass has. False means that the import was cancelled.
    async fn save(&self, id: u64, outcome: Option<&Result<(), String>>) -> Result<bool> {
        let (cursor, counts, problems) = {
            let progress = self.progress.lock();
            (progress.cursor.clone(), progress.counts, progress.unsaved.clone())
        };
        let change = |old: Option<Import>, batch: &mut Batch| {
            let Some(old) = old.filter(|old| old.id == id && old.is_running()) else { return Ok(None) };
            problems.iter().for_each(|(number, problem)| batch.put(problem_key(&self.remote, *number), problem));
            let new = Import { cursor: cursor.clone(), counts, ..old };
            Ok(Some(match outcome {
                None => new,
                Some(Ok(())) if new.again => {
                    new.delete_problems(&self.remote, batch);
                    let counts = Counts { copied: counts.copied, bytes: counts.bytes, ..Counts::default() };
                    Import { again: false, cursor: Default::default(), counts, ..new }
                }
                Some(outcome) => Import { ended: Some(Timestamp::now()), stopped: outcome.clone().err(), ..new },
            }))
        };
        let is_wanted = self.imports.change(&self.remote, change).await?;
        self.progress.lock().unsaved.drain(..problems.len());
        Ok(is_wanted)
    }
}

/// Makes one pass, or the rest of one. If the catalog fails, it is started again from what was saved.
pub(super) async fn run(imports: Imports, remote: String) {
    if let Err(error) = try_run(imports, &remote).await {
        tracing::warn!(remote, %error, "an import was interrupted, and will go on");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn try_run(imports: Imports, remote: &str) -> Result<()> {
    let Some(import) = imports.objects.catalog().get::<Import>(&Import::key(remote)).await? else { return Ok(()) };
    let client = match Client::for_remote(&imports.objects, remote).await? {
        Ok(client) => client,
        Err(why) => {
            let stop = |old: Import| Import { ended: Some(Timestamp::now()), stopped: Some(excerpt(&why)), ..old };
            return imports
                .change(remote, |old, _| Ok(old.filter(|old| old.id == import.id).map(stop)))
                .await
                .map(drop);
        }
    };
    let progress = Progress { cursor: import.cursor.clone(), counts: import.counts, unsaved: Vec::new(), outages: 0 };
    let run = Arc::new(Run {
        imports,
        remote: remote.to_owned(),
        client,
        owner: import.selection.owner.clone(),
        large_pieces: Semaphore::new(LARGE_PIECES_AT_ONCE),
        progress: progress.into(),
    });
    let mut pass = std::pin::pin!(run.pass(&import));
    loop {
        let outcome = tokio::time::timeout(SAVE_EVERY, &mut pass).await.ok();
        if !run.save(import.id, outcome.as_ref()).await? || outcome.is_some() {
            return Ok(());
        }
    }
}
