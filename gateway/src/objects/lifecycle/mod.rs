//! Lifecycle rules: which objects, old versions and unfinished uploads expire, and when.

mod sweep;

use serde::{Deserialize, Serialize};

pub use sweep::{LifecycleCursor, LifecycleStep};

use super::settings::{Setting, SettingKind};
use super::version::{Tags, Version};
use crate::Timestamp;
use crate::catalog::{Record, Table};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Lifecycle {
    pub(crate) rules: Vec<Rule>,
}

impl Record for Lifecycle {
    const NAME: &'static str = "lifecycle configuration";
}

impl Setting for Lifecycle {
    const KIND: SettingKind = SettingKind::Lifecycle;
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Rule {
    pub(crate) id: String,
    pub(crate) enabled: bool,
    pub(crate) filter: Filter,
    pub(crate) expiration: Option<Expiration>,
    pub(crate) noncurrent: Option<NoncurrentExpiration>,
    pub(crate) abort_uploads_after_days: Option<u32>,
}

/// An object must meet every part that is present.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Filter {
    pub(crate) prefix: Option<String>,
    pub(crate) tags: Tags,
    pub(crate) larger_than: Option<u64>,
    pub(crate) smaller_than: Option<u64>,
    /// The rule gave its prefix in the older way, outside a filter, and is shown that way again.
    pub(crate) bare_prefix: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Expiration {
    Days(u32),
    Date(Timestamp),
    /// Whether to remove a delete marker that has no versions left behind it.
    LoneDeleteMarkers(bool),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct NoncurrentExpiration {
    /// Counted from the writing of the version above it, or from its own if that was later.
    pub(crate) days: u32,
    /// This many of the newest noncurrent versions stay, however old.
    pub(crate) keep: Option<u8>,
}

/// As on Amazon, a period ends at the midnight, UTC, after its last day.
fn due(start: Timestamp, days: u32) -> Timestamp {
    start.plus_days(days).ceil_to_midnight()
}

impl Filter {
    fn covers_key(&self, key: &str) -> bool {
        key.starts_with(self.prefix.as_deref().unwrap_or_default())
    }

    pub(super) fn covers(&self, key: &str, version: &Version) -> bool {
        let size = version.content.as_ref().map_or(0, |content| content.size);
        self.covers_key(key)
            && self.tags.iter().all(|tag| version.attributes.tags.contains(tag))
            && self.larger_than.is_none_or(|bound| size > bound)
            && self.smaller_than.is_none_or(|bound| size < bound)
    }
}

impl Rule {
    fn can_expire_in(&self, table: Table) -> bool {
        let expires_current = matches!(self.expiration, Some(Expiration::Days(_) | Expiration::Date(_)));
        let expires_markers = expires_current || matches!(self.expiration, Some(Expiration::LoneDeleteMarkers(true)));
        match table {
            Table::Object => expires_current,
            Table::Version => expires_markers || self.noncurrent.is_some(),
            _ => self.abort_uploads_after_days.is_some(),
        }
    }
}

impl Lifecycle {
    fn enabled(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(|rule| rule.enabled)
    }

    /// When the latest version of a key expires, and the id of the rule that says so.
    /// A delete marker expires only if it is alone.
    pub(crate) fn expiry(&self, key: &str, latest: &Version) -> Option<(Timestamp, &str)> {
        let when = |rule: &Rule| match rule.expiration? {
            Expiration::Days(days) => Some(due(latest.modified, days)),
            Expiration::Date(date) => Some(date),
            Expiration::LoneDeleteMarkers(remove) => (remove && latest.content.is_none()).then(Timestamp::default),
        };
        self.enabled()
            .filter(|rule| rule.filter.covers(key, latest))
            .filter_map(|rule| Some((when(rule)?, rule.id.as_str())))
            .min()
    }

    /// If a rule has expired a version that was replaced at `since`: how many noncurrent versions must be newer.
    fn noncurrent_expired(&self, key: &str, version: &Version, since: Timestamp, now: Timestamp) -> Option<u8> {
        let rules = self.enabled().filter(|rule| rule.filter.covers(key, version)).filter_map(|rule| rule.noncurrent);
        rules.filter(|rule| due(since, rule.days) <= now).map(|rule| rule.keep.unwrap_or(0)).min()
    }

    /// When an unfinished upload is aborted, and the id of the rule that says so.
    pub(crate) fn upload_expiry(&self, key: &str, initiated: Timestamp) -> Option<(Timestamp, &str)> {
        let rules = self.enabled().filter(|rule| rule.filter.covers_key(key));
        rules.filter_map(|rule| Some((due(initiated, rule.abort_uploads_after_days?), rule.id.as_str()))).min()
    }

    /// The prefixes under which a rule can expire something in the table. They ascend, and none begins with another.
    fn prefixes(&self, table: Table) -> Vec<&str> {
        let rules = self.enabled().filter(|rule| rule.can_expire_in(table));
        let mut prefixes: Vec<_> = rules.map(|rule| rule.filter.prefix.as_deref().unwrap_or_default()).collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| later.starts_with(*earlier));
        prefixes
    }
}
