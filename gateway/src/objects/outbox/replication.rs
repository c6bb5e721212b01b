//! A bucket's rules for replication, and how each version's copies stand.

use serde::{Deserialize, Serialize};

use super::Route;
use super::queue::QueueId;
use crate::catalog::Record;
use crate::objects::bucket::Bucket;
use crate::objects::encryption::Encryption;
use crate::objects::history::Edit;
use crate::objects::lifecycle::Filter;
use crate::objects::settings::{Setting, SettingKind};
use crate::objects::version::{Origin, Version};
use crate::objects::{Objects, Result};

#[derive(Serialize, Deserialize)]
pub(crate) struct Replication {
    /// Only shown again. A remote's key says what may be done there.
    pub(crate) role: String,
    pub(crate) rules: Vec<Rule>,
}

impl Record for Replication {
    const NAME: &'static str = "replication configuration";
}

impl Setting for Replication {
    const KIND: SettingKind = SettingKind::Replication;
}

/// A switch that is `None` was not given, and is not shown.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rule {
    pub(crate) id: String,
    pub(crate) priority: Option<i32>,
    pub(crate) enabled: bool,
    pub(crate) filter: Filter,
    pub(crate) route: Route,
    pub(crate) storage_class: Option<String>,
    /// The key at the destination for what is under a named key here. Without one, that gets SSE-S3 there.
    pub(crate) kms_key: Option<String>,
    pub(crate) kms_objects: Option<bool>,
    pub(crate) existing_objects: Option<bool>,
    pub(crate) delete_markers: Option<bool>,
    /// Only shown again, since there are always metrics.
    pub(crate) metrics: Option<bool>,
}

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Status {
    Completed,
    Pending,
    Failed,
}

/// How a version's copy at one destination stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CopyState {
    pub(crate) queue: QueueId,
    pub(crate) status: Status,
    /// Its id there, once it has been sent. After that, only its tags and its lock can be pending.
    pub(crate) sent_as: Option<String>,
}

impl Replication {
    /// Each once.
    pub(crate) fn routes(&self) -> Vec<&Route> {
        self.rules.iter().fold(Vec::new(), |mut routes, rule| {
            routes.extend(Some(&rule.route).filter(|route| !routes.contains(route)));
            routes
        })
    }

    /// The rule under which a version goes to a destination, if it does. Of those that cover it, the one with the
    /// highest priority decides.
    pub(crate) fn rule_for(&self, route: &Route, key: &str, version: &Version) -> Option<&Rule> {
        let covering =
            self.rules.iter().filter(|rule| rule.enabled && rule.route == *route && rule.filter.covers(key, version));
        covering.max_by_key(|rule| rule.priority).filter(|rule| match &version.content {
            // Amazon's first form of a rule has no such switch, and sends the markers.
            None => rule.delete_markers.unwrap_or(rule.filter.bare_prefix),
            Some(content) => rule.kms_objects != Some(false) || !matches!(content.encryption, Some(Encryption::Kms(_))),
        })
    }

    /// The rule for a version that was chosen earlier, though the rules or its tags may have changed since.
    pub(crate) fn options_for(&self, route: &Route, key: &str, version: &Version) -> Option<&Rule> {
        let any = || self.rules.iter().filter(|rule| rule.route == *route).max_by_key(|rule| rule.enabled);
        self.rule_for(route, key, version).or_else(any)
    }
}

impl Version {
    /// As `x-amz-replication-status` gives it.
    pub(crate) fn replication_status(&self) -> Option<&'static str> {
        if self.ties.origin == Origin::Replica {
            return Some("REPLICA");
        }
        self.ties.copies.iter().map(|copy| copy.status).max().map(|status| match status {
            Status::Completed => "COMPLETED",
            Status::Pending => "PENDING",
            Status::Failed => "FAILED",
        })
    }
}

impl Objects {
    /// Records what became of a version as it was `seen`. If it has been amended since, it stays pending.
    pub(crate) async fn note_copy(&self, bucket: &Bucket, key: &str, seen: &Version, copy: CopyState) -> Result<()> {
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let found = history.find(&seen.id()).await?.filter(|found| found.modified == seen.modified);
            let Some(mut version) = found else { return Ok(()) };
            let is_awaited = |other: &CopyState| other.queue == copy.queue && other.status == Status::Pending;
            let has_changed =
                (&version.attributes.tags, version.attributes.lock) != (&seen.attributes.tags, seen.attributes.lock);
            let status = if has_changed { Status::Pending } else { copy.status };
            // An amendment makes an entry only for a copy that is pending or sent, so any other needs one now.
            let needs_entry = has_changed && !version.ties.copies.iter().any(is_awaited);
            version.ties.copies.retain(|other| other.queue != copy.queue);
            version.ties.copies.push(CopyState { status, ..copy.clone() });
            if needs_entry {
                history.outgoing.amended(&mut version, &seen.attributes);
            }
            history.rewrite(&version);
            if edit.commit(history).await? {
                return Ok(());
            }
        }
    }
}
