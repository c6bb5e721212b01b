//! Importing one bucket: making it here, and going through its listing a page at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use http::{Method, StatusCode};
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

use super::record::is_source_name;
use super::run::Run;
use super::{key, settings};
use crate::client::listing::Walk;
use crate::client::{Call, Failure, retrying};
use crate::objects::acl::Acl;
use crate::objects::bucket::Bucket;
use crate::objects::imported::ImportSource;
use crate::objects::list::ListQuery;
use crate::objects::outbox::Route;
use crate::objects::{ObjectError, Versioning};
use crate::s3::S3;

const KEYS_AT_ONCE: usize = 32;
/// A large object holds up the cursor, and this many pages may be begun after its own.
const PAGES_AHEAD: usize = 16;

/// A bucket at the source, and the one here that it goes into.
pub(super) struct BucketPair {
    pub(super) source_name: String,
    pub(super) bucket: Bucket,
    /// The id of the bucket's [`ImportSource`].
    pub(super) source: u64,
    pub(super) is_versioned: bool,
    /// Set once it is known whether the source lets its objects' tags be read.
    pub(super) tags_tried: OnceCell<()>,
}

/// Why some work did not get done. The variant says how much is given up because of it.
#[derive(Clone)]
pub(super) enum ImportError {
    /// Only this version or setting.
    Item(String),
    /// The same, though the fault is not its own and may pass.
    Outage(String),
    Bucket(String),
    /// The source or this store is not working.
    Import(String),
}

impl From<Failure> for ImportError {
    fn from(failure: Failure) -> Self {
        let reason = format!("the source: {failure}");
        match failure.code() {
            "InvalidAccessKeyId" | "ExpiredToken" | "RequestTimeTooSkewed" => ImportError::Import(reason),
            "NoSuchBucket" => ImportError::Bucket(reason),
            _ if failure.is_transient() => ImportError::Outage(reason),
            _ => ImportError::Item(reason),
        }
    }
}

impl From<ObjectError> for ImportError {
    fn from(error: ObjectError) -> Self {
        match error {
            ObjectError::Catalog(_) | ObjectError::Blob(_) | ObjectError::Changed => {
                ImportError::Outage(error.to_string())
            }
            ObjectError::NoSuchBucket | ObjectError::QuotaExceeded { .. } => ImportError::Bucket(error.to_string()),
            _ => ImportError::Item(error.to_string()),
        }
    }
}

impl ImportError {
    pub(super) fn reason(self) -> String {
        let (ImportError::Item(reason)
        | ImportError::Outage(reason)
        | ImportError::Bucket(reason)
        | ImportError::Import(reason)) = self;
        reason
    }
}

/// Imports a bucket from just after a key. The error says why no other bucket can be imported either.
pub(super) async fn import(run: &Arc<Run>, source_name: &str, here: &str, after: &str) -> Result<(), String> {
    let work = async {
        let pair = prepare(run, source_name, here, after.is_empty()).await?;
        walk(run, Arc::new(pair), after).await
    };
    match work.await {
        Ok(()) => {}
        Err(ImportError::Outage(reason) | ImportError::Import(reason)) => return Err(reason),
        Err(ImportError::Item(reason) | ImportError::Bucket(reason)) => {
            run.problem(source_name, None, format!("the bucket was not imported to its end: {reason}"))
        }
    }
    Ok(())
}

async fn versioning_of(run: &Run, source_name: &str) -> Result<Versioning, Failure> {
    let call = Call::new(Method::GET, source_name, "").query("versioning", "");
    match retrying(|| run.client.fetch(&call, "VersioningConfiguration")).await {
        Err(failure) if failure.status() == Some(StatusCode::NOT_IMPLEMENTED) => Ok(Versioning::Off),
        document => Ok(match document?.text_of("Status") {
            Some("Enabled") => Versioning::Enabled,
            Some("Suspended") => Versioning::Suspended,
            _ => Versioning::Off,
        }),
    }
}

/// Makes the bucket here if need be, ties it to its source, and copies its versioning and perhaps its settings.
async fn prepare(run: &Run, source_name: &str, here: &str, with_settings: bool) -> Result<BucketPair, ImportError> {
    if !is_source_name(source_name) || S3::check_bucket_name(here).is_err() {
        return Err(ImportError::Bucket(
            "its name is not valid here; import it with `--bucket NAME:OTHER-NAME`".into(),
        ));
    }
    let (objects, versioning) = (&run.imports.objects, versioning_of(run, source_name).await?);
    objects.create_bucket(&Bucket::new(here, Acl::private(&run.owner)), None).await?;
    let bucket = objects.bucket(here).await?;
    let source = claim(run, source_name, &bucket).await?;
    // Once a bucket has versioning here, whether that is suspended is its owner's choice.
    if versioning != Versioning::Off && bucket.versioning == Versioning::Off {
        let begin = |bucket: &mut Bucket| {
            if bucket.versioning == Versioning::Off { bucket.set_versioning(versioning) } else { Ok(()) }
        };
        objects.update_bucket(&bucket, begin).await?;
    }
    let id = source.id;
    if with_settings {
        settings::copy(run, source_name, &bucket, source).await?;
    }
    let bucket = objects.bucket(here).await?;
    Ok(BucketPair {
        source_name: source_name.to_owned(),
        bucket,
        source: id,
        is_versioned: versioning != Versioning::Off,
        tags_tried: OnceCell::new(),
    })
}

/// The bucket's [`ImportSource`]. A bucket gets its first only if it is private and belongs to the import's owner.
async fn claim(run: &Run, source_name: &str, bucket: &Bucket) -> Result<ImportSource, ImportError> {
    let (objects, here) = (&run.imports.objects, &bucket.name);
    let route = Route { target: run.remote.clone(), destination: Some(source_name.into()) };
    Ok(match objects.setting::<ImportSource>(bucket).await? {
        Some(source) if source.route == route => ImportSource::clone(&source),
        Some(other) => {
            let Route { target, destination } = &other.route;
            let other = destination.as_deref().unwrap_or_default();
            return Err(ImportError::Bucket(format!(
                "{here} is imported from {other} at {target}; run `tomos import {target} --forget` first"
            )));
        }
        // Anyone who can make buckets could otherwise have another's objects imported into its own.
        None if bucket.owner() != run.owner => {
            let owner = bucket.owner();
            return Err(ImportError::Bucket(format!(
                "{here} exists here and belongs to {owner}; if that is right, import it with `--owner {owner}`"
            )));
        }
        None if bucket.acl.is_public()
            || run
                .imports
                .s3
                .has_public_policy(here)
                .await
                .map_err(|error| ImportError::Outage(error.to_string()))? =>
        {
            return Err(ImportError::Bucket(format!(
                "{here} exists here and is public; make it private until the import has begun"
            )));
        }
        None => {
            let first = objects.list_versions(bucket, &ListQuery { limit: 1, ..ListQuery::default() }, None).await?;
            let source = ImportSource {
                id: fastrand::u64(..),
                route,
                had_objects: !first.entries.is_empty(),
                settings: Default::default(),
            };
            objects.set_setting(bucket, Some(&source)).await?;
            source
        }
    })
}

/// Imports every key after `after`. The cursor moves past a page only when all of it, and of the pages before it, is done.
async fn walk(run: &Arc<Run>, pair: Arc<BucketPair>, after: &str) -> Result<(), ImportError> {
    let mut walk = Walk::new(&run.client, &pair.source_name, pair.is_versioned, after);
    // For each page from the `first` on that is not done: how many of its keys are left, and where it ends.
    let (mut pages, mut first) = (VecDeque::<(usize, Option<String>)>::new(), 0);
    let (mut tasks, mut keys, mut is_listed) =
        (JoinSet::<(usize, Result<(), ImportError>)>::new(), VecDeque::new(), false);
    loop {
        while let Some((_, end)) = pages.pop_front_if(|(left, _)| *left == 0) {
            first += 1;
            end.into_iter().for_each(|end| run.progress.lock().cursor.1 = end);
        }
        if keys.is_empty() && !is_listed && pages.len() < PAGES_AHEAD {
            match walk.next().await? {
                Some(page) => {
                    keys = page.into();
                    pages.push_back((keys.len(), walk.resume_after().map(str::to_owned)));
                }
                None => is_listed = true,
            }
        } else if tasks.len() < KEYS_AT_ONCE
            && let Some(history) = keys.pop_front()
        {
            let (run, pair, page) = (run.clone(), pair.clone(), first + pages.len() - 1);
            tasks.spawn(async move { (page, key::import(&run, &pair, history).await) });
        } else if let Some(joined) = tasks.join_next().await {
            let (page, outcome) = joined.map_err(|error| ImportError::Import(error.to_string()))?;
            outcome?;
            pages[page - first].0 -= 1;
        } else if is_listed {
            return Ok(());
        }
    }
}
