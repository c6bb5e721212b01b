//! A bucket's rules for events, and what is kept of each event.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Cause, Route};
use crate::catalog::Record;
use crate::objects::settings::{Setting, SettingKind};
use crate::objects::version::{Version, VersionId};

/// The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum EventKind {
    Put,
    Post,
    Copy,
    Completed,
    Deleted,
    DeletedWithMarker,
    Expired,
    ExpiredWithMarker,
    TagsPut,
    TagsDeleted,
    AclPut,
    RetentionPut,
}

const NAMES: [(EventKind, &str); 12] = [
    (EventKind::Put, "s3:ObjectCreated:Put"),
    (EventKind::Post, "s3:ObjectCreated:Post"),
    (EventKind::Copy, "s3:ObjectCreated:Copy"),
    (EventKind::Completed, "s3:ObjectCreated:CompleteMultipartUpload"),
    (EventKind::Deleted, "s3:ObjectRemoved:Delete"),
    (EventKind::DeletedWithMarker, "s3:ObjectRemoved:DeleteMarkerCreated"),
    (EventKind::Expired, "s3:LifecycleExpiration:Delete"),
    (EventKind::ExpiredWithMarker, "s3:LifecycleExpiration:DeleteMarkerCreated"),
    (EventKind::TagsPut, "s3:ObjectTagging:Put"),
    (EventKind::TagsDeleted, "s3:ObjectTagging:Delete"),
    (EventKind::AclPut, "s3:ObjectAcl:Put"),
    (EventKind::RetentionPut, "s3:ObjectRetention:Put"),
];

/// Whether a rule's pattern, which is a name or ends in `:*`, covers a name.
fn covers(pattern: &str, name: &str) -> bool {
    pattern == name
        || pattern.strip_suffix(":*").is_some_and(|family| Some(family) == name.rsplit_once(':').map(|it| it.0))
}

impl EventKind {
    pub(crate) fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// Whether any event that is ever sent fits the pattern.
    pub(crate) fn any_fits(pattern: &str) -> bool {
        NAMES.iter().any(|(_, name)| covers(pattern, name))
    }

    pub(super) fn with_marker(self) -> EventKind {
        if self == EventKind::Expired { EventKind::ExpiredWithMarker } else { EventKind::DeletedWithMarker }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Notification {
    pub(crate) rules: Vec<Rule>,
}

impl Record for Notification {
    const NAME: &'static str = "notification configuration";
}

impl Setting for Notification {
    const KIND: SettingKind = SettingKind::Notification;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Rule {
    pub(crate) id: String,
    /// As it was given, to be shown again.
    pub(crate) arn: String,
    pub(crate) webhook: String,
    pub(crate) events: Vec<String>,
    pub(crate) prefix: Option<String>,
    pub(crate) suffix: Option<String>,
}

impl Rule {
    pub(crate) fn route(&self) -> Route {
        Route { target: self.webhook.clone(), destination: None }
    }

    pub(super) fn covers(&self, kind: EventKind, key: &str) -> bool {
        self.events.iter().any(|pattern| covers(pattern, kind.name()))
            && key.starts_with(self.prefix.as_deref().unwrap_or_default())
            && key.ends_with(self.suffix.as_deref().unwrap_or_default())
    }
}

/// All that a webhook is told. The version may be gone by then.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) kind: EventKind,
    pub(crate) user: String,
    pub(crate) address: Option<IpAddr>,
    pub(crate) request_id: String,
    pub(crate) version_id: Option<String>,
    /// The size and the entity tag, unless the object was removed.
    pub(crate) content: Option<(u64, String)>,
    /// The content's type and the user's metadata, for MinIO's envelope.
    pub(crate) metadata: Vec<(String, Vec<u8>)>,
}

impl Event {
    pub(super) fn new(kind: EventKind, cause: &Cause, version: &Version) -> Event {
        let content = version.content.as_ref().filter(|_| !matches!(kind, EventKind::Deleted | EventKind::Expired));
        let is_told = |name: &str| content.is_some() && (name == "content-type" || name.starts_with("x-amz-meta-"));
        Event {
            kind,
            user: cause.user.clone(),
            address: cause.address,
            request_id: cause.request_id.clone(),
            version_id: Some(version.id()).filter(|id| *id != VersionId::Null).map(|id| id.to_string()),
            content: content.map(|content| (content.size, content.etag())),
            metadata: version.attributes.metadata.iter().filter(|(name, _)| is_told(name)).cloned().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_has_its_own_name_and_a_star_covers_one_family() {
        assert!(NAMES.iter().all(|(kind, name)| kind.name() == *name));
        let fits = ["s3:ObjectCreated:*", "s3:ObjectRemoved:Delete", "s3:*", "s3:Object*", "s3:ObjectAccessed:*"];
        assert_eq!(fits.map(EventKind::any_fits), [true, true, false, false, false]);
    }
}
