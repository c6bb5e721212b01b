//! Importing the versions of one key that are missing here, from the oldest on.

use super::bucket::{BucketPair, ImportError};
use super::object;
use super::run::Run;
use crate::Timestamp;
use crate::client::backoff;
use crate::client::listing::KeyHistory;
use crate::objects::imported::{Ceiling, ForeignVersion, Standing};
use crate::objects::lock::{Mode, Retention};
use crate::objects::outbox::Cause;
use crate::objects::version::Origin;
use crate::s3::check_key;

/// After so many versions in a row have failed through no fault of theirs, the import stops.
const MAX_OUTAGES: u32 = 64;
/// For a commit, so that a short absence of the catalog does not waste what has been read.
const COMMIT_ATTEMPTS: u32 = 6;

/// For each version, the rank of the next later one that was imported before, and how many must still go beneath that.
/// With those, a version that could not be read at first is put in its place among the others.
fn ceilings(standings: &[Standing]) -> Vec<Option<Ceiling>> {
    let (mut ceilings, mut ceiling) = (vec![None; standings.len()], None);
    for (standing, place) in standings.iter().zip(&mut ceilings).rev() {
        ceiling = match standing {
            Standing::Held(Some(rank)) => Some(Ceiling { rank: *rank, waiting: 0 }),
            _ => ceiling.map(|it| Ceiling { waiting: it.waiting + 1, ..it }),
        };
        *place = ceiling;
    }
    ceilings
}

/// The error is one that concerns more than this key.
pub(super) async fn import(run: &Run, pair: &BucketPair, (key, versions): KeyHistory) -> Result<(), ImportError> {
    let (objects, mut standings) = (&run.imports.objects, Vec::new());
    let report = |version: &ForeignVersion, reason: String| {
        run.problem(&pair.source_name, Some((&key, version.id.to_string())), reason)
    };
    if let Err(rule) = check_key(&key) {
        versions.iter().for_each(|version| report(version, rule.to_string()));
        return Ok(());
    }
    for version in &versions {
        standings.push(
            objects
                .standing(&pair.bucket, pair.source, &key, version)
                .await
                .map_err(|error| ImportError::Bucket(error.to_string()))?,
        );
    }
    let has_been_imported = standings.iter().any(|standing| matches!(standing, Standing::Held(Some(_))));
    let beneath = ceilings(&standings);
    for ((version, standing), beneath) in versions.iter().zip(standings).zip(beneath) {
        let outcome = match standing {
            Standing::Missing => copy_version(run, pair, &key, version, beneath).await,
            Standing::Held(Some(_)) if pair.bucket.lock.is_some() && pair.is_versioned => {
                tighten_lock(run, pair, &key, version).await.map(|()| standing)
            }
            _ => Ok(standing),
        };
        let mut progress = run.progress.lock();
        match outcome {
            // It was still missing at the commit, so it has now been copied.
            Ok(Standing::Missing) => (progress.counts.copied, progress.outages) = (progress.counts.copied + 1, 0),
            Ok(Standing::Held(_)) => progress.counts.present += 1,
            Ok(Standing::Superseded) => progress.counts.superseded += 1,
            Ok(Standing::InTheWay) => {
                drop(progress);
                report(
                    version,
                    "another object is here under its key, and no version would keep that; it stays".into(),
                );
            }
            Err(ImportError::Outage(reason)) if progress.outages >= MAX_OUTAGES => {
                return Err(ImportError::Import(reason));
            }
            Err(error @ (ImportError::Item(_) | ImportError::Outage(_))) => {
                progress.outages += u32::from(matches!(error, ImportError::Outage(_)));
                drop(progress);
                report(version, error.reason());
            }
            Err(error) => return Err(error),
        }
    }
    // An import deletes no version, but it must not pass over one that hides what the source shows.
    if has_been_imported
        && pair.is_versioned
        && let Some(latest) = objects.lookup(&pair.bucket.name, &key, None).await?.1
        && latest.ties.origin == Origin::Imported(pair.source)
        && versions.iter().all(|version| version.id != latest.id())
    {
        let reason = "it is the latest here, and has since been deleted at the source; delete this version here too";
        run.problem(&pair.source_name, Some((&key, latest.id().to_string())), reason);
    }
    Ok(())
}

/// Whether `one` protects a version for as long and as strictly as `other` does.
fn covers(one: Retention, other: Retention) -> bool {
    one.until >= other.until && (one.mode == Mode::Compliance || other.mode == Mode::Governance)
}

/// Takes over a legal hold or a longer retention that a version has got at the source since it was brought.
async fn tighten_lock(run: &Run, pair: &BucketPair, key: &str, version: &ForeignVersion) -> Result<(), ImportError> {
    let (objects, there) = (&run.imports.objects, object::lock_of(run, pair, key, version).await?);
    let Some(local) = objects.lookup(&pair.bucket.name, key, Some(&version.id)).await?.1 else { return Ok(()) };
    let mut attributes = local.attributes.clone();
    // One that was lifted here stays lifted.
    attributes.lock.legal_hold = attributes.lock.legal_hold.or(there.legal_hold);
    let in_force = |retention: Option<Retention>| retention.filter(|it| it.until > Timestamp::now());
    let mut outcome = Ok(());
    match (in_force(there.retention), in_force(attributes.lock.retention)) {
        (None, _) => {}
        (Some(there), Some(here)) if covers(here, there) => {}
        // The later date in compliance mode is what neither side asked for, and could never be undone.
        (Some(there), Some(here)) if !covers(there, here) => {
            let reason = "its retention is longer on one side and stricter on the other; the one here stays";
            outcome = Err(ImportError::Item(reason.into()));
        }
        (there, _) => attributes.lock.retention = there,
    }
    if attributes != local.attributes {
        objects.amend(&pair.bucket, key, &local, attributes, &Cause::default()).await?;
    }
    outcome
}

/// Copies a version, and says how it stood at the commit.
async fn copy_version(
    run: &Run,
    pair: &BucketPair,
    key: &str,
    version: &ForeignVersion,
    beneath: Option<Ceiling>,
) -> Result<Standing, ImportError> {
    let (arrival, mut failures) = (object::fetch(run, pair, key, version).await?, 0);
    loop {
        failures += 1;
        match run
            .imports
            .objects
            .import((&pair.bucket, pair.source), key, version, &arrival, beneath)
            .await
            .map_err(ImportError::from)
        {
            Err(ImportError::Outage(_)) if failures < COMMIT_ATTEMPTS => tokio::time::sleep(backoff(failures)).await,
            outcome => return outcome,
        }
    }
}
