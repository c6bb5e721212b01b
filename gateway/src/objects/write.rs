//! Putting, copying, deleting and amending objects.

use std::collections::BTreeSet;

use tomos_chunkstore::random_bytes;

use super::bucket::Bucket;
use super::history::Edit;
use super::multipart::part_list;
use super::outbox::Cause;
use super::version::{Attributes, Content, Data, Version, VersionId};
use super::writer::{Written, check_size};
use super::{ObjectError, Objects, Result, Versioning};
use crate::Timestamp;

/// A reserved sequence number is ahead of the key's latest by at least this, and by less than twice this.
const RESERVED_AHEAD: u64 = 1 << 20;

/// What must be true of the current version for a write to happen. Each is a list of entity tags, or `*`.
#[derive(Clone, Debug, Default)]
pub(crate) struct WriteCondition {
    pub(crate) if_match: Option<String>,
    pub(crate) if_none_match: Option<String>,
    /// The new version must be able to take this id, from [`Objects::reserve_version`].
    pub(crate) reserved: Option<VersionId>,
}

/// One object or version to delete.
#[derive(Clone, Debug, Default)]
pub(crate) struct Deletion {
    pub(crate) version: Option<VersionId>,
    pub(crate) bypass_governance: bool,
    /// The owner of the delete marker, if one is made.
    pub(crate) owner: String,
    pub(crate) if_match: Option<String>,
    pub(crate) if_size: Option<u64>,
    pub(crate) if_modified_at: Option<Timestamp>,
}

impl WriteCondition {
    pub(crate) fn check(&self, current: Option<&Version>) -> Result<()> {
        let Some(content) = current.and_then(|version| version.content.as_ref()) else {
            return if self.if_match.is_some() { Err(ObjectError::NoSuchKey) } else { Ok(()) };
        };
        let holds = self.if_match.as_ref().is_none_or(|etags| content.is_among(etags))
            && self.if_none_match.as_ref().is_none_or(|etags| !content.is_among(etags));
        if holds { Ok(()) } else { Err(ObjectError::PreconditionFailed) }
    }
}

impl Deletion {
    fn check(&self, target: Option<&Version>) -> Result<()> {
        let Some((version, content)) = target.and_then(|version| Some((version, version.content.as_ref()?))) else {
            // A delete marker matches nothing, but a version that is not there is as good as deleted.
            return match (&self.if_match, target, &self.version) {
                (Some(_), Some(_), _) => Err(ObjectError::PreconditionFailed),
                (Some(_), None, None) => Err(ObjectError::NoSuchKey),
                _ => Ok(()),
            };
        };
        let holds = self.if_match.as_ref().is_none_or(|etags| content.is_among(etags))
            && self.if_size.is_none_or(|size| size == content.size)
            && self.if_modified_at.is_none_or(|time| time.seconds() == version.modified.seconds());
        if holds { Ok(()) } else { Err(ObjectError::PreconditionFailed) }
    }
}

impl Objects {
    /// The id for a version that a client is told of before it is written. Its sequence number lies far ahead, so that
    /// it still sorts last if the key is written meanwhile, and differs from those of other such versions.
    pub(crate) async fn reserve_version(&self, bucket: &Bucket, key: &str) -> Result<VersionId> {
        if bucket.versioning != Versioning::Enabled {
            return Ok(VersionId::Null);
        }
        let latest = self.lookup(&bucket.name, key, None).await?.1.map_or(0, |version| version.sequence);
        Ok(VersionId::Numbered {
            sequence: latest + RESERVED_AHEAD + fastrand::u64(..RESERVED_AHEAD),
            nonce: random_bytes(),
        })
    }

    /// Makes written content the key's current version.
    pub(crate) async fn put(
        &self,
        bucket: &Bucket,
        key: &str,
        written: &Written,
        attributes: &Attributes,
        condition: &WriteCondition,
        cause: &Cause,
    ) -> Result<Version> {
        let mut edit = Edit::new(self, bucket, key).caused_by(cause);
        loop {
            let mut history = edit.begin().await?;
            condition.check(history.current.as_ref())?;
            // A replica that is sent twice is stored once. The new blob is then never linked, and is collected.
            let version = match history.existing_replica().await?.filter(|it| it.has_size(written.size)) {
                Some(earlier) => earlier,
                None => {
                    history.reserved.clone_from(&condition.reserved);
                    let version = history.push(Some(written.to_content()), attributes.clone()).await?;
                    written.link(&mut history.batch).await?;
                    version
                }
            };
            if edit.commit(history).await? {
                return Ok(version);
            }
        }
    }

    /// Like [`Objects::put`], but shares the blobs of `source`, which must be in the same bucket.
    pub(crate) async fn put_shared(
        &self,
        bucket: &Bucket,
        key: &str,
        source: &Content,
        attributes: &Attributes,
        condition: &WriteCondition,
        cause: &Cause,
    ) -> Result<Version> {
        check_size(source.size)?;
        let parts = self.parts_of(source).await?;
        let mut edit = Edit::new(self, bucket, key).caused_by(cause);
        loop {
            let mut history = edit.begin().await?;
            condition.check(history.current.as_ref())?;
            let mut content = source.clone();
            if let Data::Parts { .. } = content.data {
                content.data = part_list::store(&mut history.batch, random_bytes(), &parts);
            }
            history.change_references(&parts, 1);
            let version = history.push(Some(content), attributes.clone()).await?;
            if edit.commit(history).await? {
                return Ok(version);
            }
        }
    }

    /// Deletes a version, or hides the key behind a marker. Returns the version removed or the marker made, if any.
    pub(crate) async fn delete(
        &self,
        bucket: &Bucket,
        key: &str,
        deletion: &Deletion,
        cause: &Cause,
    ) -> Result<Option<Version>> {
        let mut edit = Edit::new(self, bucket, key).caused_by(cause);
        loop {
            let mut history = edit.begin().await?;
            let target = match &deletion.version {
                Some(id) => history.find(id).await?,
                None => history.latest().await?,
            };
            deletion.check(target.as_ref())?;
            let makes_marker = deletion.version.is_none() && history.bucket.versioning != Versioning::Off;
            let outcome = if makes_marker {
                match history.existing_replica().await?.filter(|it| it.content.is_none()) {
                    Some(earlier) => Some(earlier),
                    None => Some(history.push_delete_marker(&deletion.owner).await?),
                }
            } else if let Some(target) = target {
                history.remove(&target, Timestamp::now(), deletion.bypass_governance).await?;
                Some(target)
            } else {
                // There is nothing to delete, but the batch is still committed. After that, an earlier PUT that was
                // reported as failed can no longer take effect.
                history.put_tombstone(deletion.version.as_ref().unwrap_or(&VersionId::Null), Timestamp::now());
                None
            };
            if edit.commit(history).await? {
                return Ok(outcome);
            }
        }
    }

    /// Deletes versions of one key in one commit, where separate ones would conflict with each other. Each deletion
    /// must name a version. Returns the outcomes of the first few, which is all of them unless they have many parts.
    pub(crate) async fn delete_versions(
        &self,
        bucket: &Bucket,
        key: &str,
        deletions: &[&Deletion],
        cause: &Cause,
    ) -> Result<Vec<Result<Option<Version>>>> {
        let mut edit = Edit::new(self, bucket, key).caused_by(cause);
        loop {
            let (mut history, mut removed, mut outcomes) = (edit.begin().await?, BTreeSet::new(), Vec::new());
            for deletion in deletions {
                tokio::task::coop::consume_budget().await;
                let id = deletion.version.as_ref().ok_or(ObjectError::NoSuchVersion)?;
                let target = history.find(id).await?.filter(|version| !removed.contains(&version.place()));
                let mut outcome = deletion.check(target.as_ref());
                match (&outcome, &target) {
                    (Ok(()), Some(version)) => {
                        outcome = history.erase(version, Timestamp::now(), deletion.bypass_governance).await;
                        if outcome.is_ok() {
                            removed.insert(version.place());
                            history.outgoing.removed(version);
                        }
                    }
                    (Ok(()), None) => history.put_tombstone(id, Timestamp::now()),
                    (Err(_), _) => {}
                }
                outcomes.push(outcome.map(|()| target));
                if history.is_large() {
                    break;
                }
            }
            history.update_current(&removed).await?;
            if edit.commit(history).await? {
                return Ok(outcomes);
            }
        }
    }

    /// Changes the attributes of `seen`. Fails with [`ObjectError::Changed`] if it is no longer exactly as seen,
    /// since the caller's permission may have rested on it.
    pub(crate) async fn amend(
        &self,
        bucket: &Bucket,
        key: &str,
        seen: &Version,
        attributes: Attributes,
        cause: &Cause,
    ) -> Result<()> {
        let mut edit = Edit::new(self, bucket, key).caused_by(cause);
        loop {
            let mut history = edit.begin().await?;
            // Its replication may have moved on.
            let is_as_seen = |found: &Version| Version { ties: seen.ties.clone(), ..found.clone() } == *seen;
            let found = history.find(&seen.id()).await?.filter(is_as_seen).ok_or(ObjectError::Changed)?;
            let mut amended = Version { attributes: attributes.clone(), ..found };
            history.outgoing.amended(&mut amended, &seen.attributes);
            history.rewrite(&amended);
            if edit.commit(history).await? {
                return Ok(());
            }
        }
    }
}
