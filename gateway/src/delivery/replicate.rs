//! Bringing one key up to date at a destination.
//!
//! An entry of the outbox only names the key. What is sent is decided here, from the state of each version's copy:
//!
//! - Versions are sent from the oldest on, and never one that is older than one which is there already. So the latest
//!   at the destination is the latest that was sent.
//! - Deleting a version here deletes none there. A delete marker is sent only if the key was deleted here.

use std::sync::atomic::AtomicBool;

use http::{HeaderMap, Method, StatusCode};

use super::DeliveryError;
use super::upload::ENCRYPTION;
use crate::client::listing::bare_etag;
use crate::client::{Call, Client, Failure, Payload, header};
use crate::objects::bucket::Bucket;
use crate::objects::encryption::Encryption;
use crate::objects::lock::Lock;
use crate::objects::outbox::queue::{Queue, Scope};
use crate::objects::outbox::replication::{CopyState, Replication, Status};
use crate::objects::version::{Content, Origin, Version, VersionId};
use crate::objects::{ObjectError, Objects};

const FIRST_PAGE: usize = 4;
const LARGEST_PAGE: usize = 1024;
/// These codes come with the status 400, but blame the access key or the connection and not the object. So does a 400
/// with no code, which is not from S3.
const NOT_THE_OBJECTS_FAULT: [&str; 7] = [
    "",
    "AuthorizationHeaderMalformed",
    "BadDigest",
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "XAmzContentSHA256Mismatch",
];

/// One key of one queue.
pub(super) struct Replicator<'a> {
    pub(super) objects: &'a Objects,
    pub(super) client: &'a Client,
    pub(super) queue: &'a Queue,
    pub(super) bucket: &'a Bucket,
    pub(super) key: &'a str,
    pub(super) encrypts: &'a AtomicBool,
}

/// Why a version was not sent.
pub(super) enum SendError {
    Transient(DeliveryError),
    /// Trying again would not help. The reason names no object.
    Permanent(String),
}

impl From<Failure> for SendError {
    fn from(failure: Failure) -> Self {
        let is_refused =
            matches!(failure.status().map(|status| status.as_u16()), Some(400 | 405 | 411 | 413 | 414 | 431 | 501));
        let is_gone = matches!(failure.code(), "NoSuchKey" | "NoSuchVersion");
        if is_gone || (is_refused && !failure.is_transient() && !NOT_THE_OBJECTS_FAULT.contains(&failure.code())) {
            tracing::warn!(%failure, "a destination refused a version");
            return SendError::Permanent(failure.briefly());
        }
        SendError::Transient(failure.into())
    }
}

impl From<ObjectError> for SendError {
    fn from(error: ObjectError) -> Self {
        SendError::Transient(error.into())
    }
}

/// What the destination has under a key or a version id.
enum AtDestination {
    Nothing,
    Marker,
    Object(HeaderMap),
    /// The remote's key may not read.
    Forbidden,
}

/// What one version needs.
enum Step {
    Send,
    /// A delete marker from before the rule. It goes only to hide what has just been sent.
    SendAfterOthers,
    /// It is there under this id, and its tags and its lock may be due.
    Amend {
        id: String,
        is_latest_there: bool,
    },
    /// It was there before, under this id.
    Adopt(String),
    /// A later version is there already.
    TooLate,
}

impl Step {
    /// For a version that was never sent, but whose content is the latest at the destination, under `id`.
    fn for_copy_found(version: &Version, id: String) -> Step {
        let is_bare = version.attributes.tags.is_empty() && version.attributes.lock == Lock::default();
        if is_bare { Step::Adopt(id) } else { Step::Amend { id, is_latest_there: true } }
    }
}

/// The id that a reply gives, which is empty if the destination has no versions.
pub(super) fn version_id_in(headers: &HeaderMap) -> String {
    header(headers, "x-amz-version-id").filter(|id| VersionId::parse(id).is_some()).unwrap_or_default().to_owned()
}

/// Whether an object at the destination has this content's size and entity tag, and is no less encrypted.
fn is_copy_of(there: &HeaderMap, content: &Content) -> bool {
    header(there, "content-length") == Some(&content.size.to_string())
        && header(there, "etag").map(bare_etag) == Some(&content.etag())
        && (content.encryption.is_none() || there.contains_key(ENCRYPTION))
}

impl Replicator<'_> {
    pub(super) fn call(&self, method: Method) -> Call {
        Call::new(method, self.queue.route.destination.as_deref().unwrap_or_default(), self.key)
    }

    /// Sends all that the key has due. The reason for each version that is given up goes into `given_up`.
    pub(super) async fn bring_up_to_date(&self, scope: Scope, given_up: &mut Vec<String>) -> Result<(), DeliveryError> {
        // Without its rule the work stays undone, and the queue finds that out at its next turn.
        let no_rule = || DeliveryError { problem: "its rule was removed".into(), failure: None };
        let rules = self.objects.setting::<Replication>(self.bucket).await?.ok_or_else(no_rule)?;
        let mut has_sent = false;
        for (id, step) in self.plan(&rules, scope, given_up).await?.into_iter().rev() {
            let Some(version) = self.objects.lookup(&self.bucket.name, self.key, Some(&id)).await?.1 else { continue };
            let rule = rules.options_for(&self.queue.route, self.key, &version).ok_or_else(no_rule)?;
            let (outcome, earlier) = match step {
                Step::SendAfterOthers if !has_sent => continue,
                Step::Send | Step::SendAfterOthers => {
                    (self.send(&version, rule).await.inspect(|_| has_sent = true), None)
                }
                Step::Amend { id, is_latest_there } => {
                    (self.amend(&version, id.clone(), is_latest_there).await, Some(id))
                }
                Step::Adopt(id) => (Ok(id), None),
                Step::TooLate => (Err(SendError::Permanent("a later version had been sent already".into())), None),
            };
            let (status, sent_as) = match outcome {
                Ok(id) => (Status::Completed, Some(id)),
                Err(SendError::Transient(error)) => return Err(error),
                Err(SendError::Permanent(cause)) => {
                    let (bucket, to) = (&self.bucket.name, &self.queue.route.target);
                    tracing::warn!(bucket, key = self.key, version = %id, to, cause, "a version cannot be replicated");
                    given_up.push(cause);
                    (Status::Failed, earlier)
                }
            };
            self.objects
                .note_copy(self.bucket, self.key, &version, CopyState { queue: self.queue.id(), status, sent_as })
                .await?;
        }
        Ok(())
    }

    /// An empty id asks for the latest.
    async fn head_destination(&self, id: &str) -> Result<AtDestination, Failure> {
        let call = self.call(Method::HEAD).query_if("versionId", Some(id).filter(|id| !id.is_empty()));
        match self.client.send(&call, Payload::default()).await {
            Ok(reply) => Ok(AtDestination::Object(reply.headers)),
            Err(Failure::Refused { headers, .. }) if header(&headers, "x-amz-delete-marker") == Some("true") => {
                Ok(AtDestination::Marker)
            }
            Err(failure) => match failure.status() {
                Some(StatusCode::METHOD_NOT_ALLOWED) => Ok(AtDestination::Marker),
                // A bucket that was made afresh may not even know the form of the id.
                Some(StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST) => Ok(AtDestination::Nothing),
                Some(StatusCode::FORBIDDEN) => Ok(AtDestination::Forbidden),
                _ => Err(failure),
            },
        }
    }

    /// Whether the destination no longer has a version that was sent as `id`.
    async fn has_lost(&self, version: &Version, id: &str, given_up: &mut Vec<String>) -> Result<bool, Failure> {
        Ok(match (self.head_destination(id).await?, &version.content) {
            (AtDestination::Forbidden, _) => {
                given_up.push("it cannot be compared, since the destination does not let the remote's key read".into());
                false
            }
            (AtDestination::Object(there), Some(content)) if id.is_empty() => {
                // Under a named key, each store makes up an entity tag of its own.
                !matches!(content.encryption, Some(Encryption::Kms(_))) && !is_copy_of(&there, content)
            }
            (AtDestination::Object(_), _) | (AtDestination::Marker, None) => false,
            (AtDestination::Nothing, None) => !id.is_empty(),
            (AtDestination::Nothing | AtDestination::Marker, Some(_)) => true,
        })
    }

    /// What each version needs, from the newest down.
    async fn plan(
        &self,
        rules: &Replication,
        scope: Scope,
        given_up: &mut Vec<String>,
    ) -> Result<Vec<(VersionId, Step)>, DeliveryError> {
        let (mut steps, mut beneath, mut limit) = (Vec::new(), None, FIRST_PAGE);
        // Whether a version that is at the destination has been passed, and the latest there if it has been asked for.
        let (mut is_below_a_copy, mut latest_there) = (false, None);
        loop {
            let page = self.objects.versions_of(self.bucket, self.key, beneath, limit).await?;
            for version in page.iter().filter(|version| version.ties.origin != Origin::Replica) {
                let copy = version.ties.copies.iter().find(|copy| copy.queue == self.queue.id());
                let is_due = copy.is_some_and(|it| {
                    it.status == Status::Pending || (it.status, scope) == (Status::Failed, Scope::Resync)
                });
                let rule = rules.rule_for(&self.queue.route, self.key, version);
                // It is from before the rule, which asks for existing objects too.
                let is_wanted = copy.is_none()
                    && scope >= Scope::Existing
                    && rule.is_some_and(|it| it.existing_objects == Some(true));
                let step = match (copy.and_then(|copy| copy.sent_as.as_ref()), &version.content) {
                    (Some(id), _)
                        if scope == Scope::Resync
                            && !is_below_a_copy
                            && self.has_lost(version, id, given_up).await? =>
                    {
                        Some(Step::Send)
                    }
                    (Some(id), _) => {
                        let is_latest_there = !std::mem::replace(&mut is_below_a_copy, true);
                        is_due.then(|| Step::Amend { id: id.clone(), is_latest_there })
                    }
                    _ if is_due => Some(if is_below_a_copy { Step::TooLate } else { Step::Send }),
                    _ if is_below_a_copy || !is_wanted => None,
                    (None, None) => Some(Step::SendAfterOthers),
                    (None, Some(content)) => {
                        if latest_there.is_none() {
                            latest_there = Some(self.head_destination("").await?);
                        }
                        match &latest_there {
                            Some(AtDestination::Object(there)) if is_copy_of(there, content) => {
                                is_below_a_copy = true;
                                Some(Step::for_copy_found(version, version_id_in(there)))
                            }
                            _ => Some(Step::Send),
                        }
                    }
                };
                steps.extend(step.map(|step| (version.id(), step)));
                if scope == Scope::Newest && is_below_a_copy {
                    return Ok(steps);
                }
            }
            let Some(last) = page.get(limit - 1) else { return Ok(steps) };
            (beneath, limit) = (Some(last.place()), LARGEST_PAGE.min(limit * 4));
        }
    }
}
