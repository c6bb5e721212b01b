//! Bringing one key up to date at a destination.
//!
//! An entry of the outbox only names the key. What is sent is decided here, from the state of each version's copy:
//!
//! - Versions are sent from the oldest on, and never one that is older than one which is there already. So the latest
//!   at the destination is the latest that was sent.
//! - Nothing is destroyed there. A delete marker is sent only if the key was deleted here.

use std::sync::atomic::AtomicBool;

use http::{HeaderMap, Method, StatusCode};

use super::Setback;
use crate::client::listing::bare_etag;
use crate::client::{Call, Client, Failure, Payload, header};
use crate::objects::Objects;
use crate::objects::bucket::Bucket;
use crate::objects::outbox::queue::Queue;
use crate::objects::outbox::replication::{CopyState, Replication, Status};
use crate::objects::version::{Origin, Version, VersionId};

const FIRST_PAGE: usize = 4;
const LARGEST_PAGE: usize = 1024;
/// These come with the status 400, and are about the key or the connection and not the object.
const NOT_THE_OBJECTS_FAULT: [&str; 6] = [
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
pub(super) enum NotSent {
    Yet(Setback),
    /// Trying again would not help. The reason names no object.
    Ever(String),
}

impl From<Failure> for NotSent {
    fn from(failure: Failure) -> Self {
        let is_refused =
            matches!(failure.status().map(|status| status.as_u16()), Some(400 | 405 | 411 | 413 | 414 | 431 | 501));
        let is_gone = matches!(failure.code(), "NoSuchKey" | "NoSuchVersion");
        if is_gone || (is_refused && !failure.is_passing() && !NOT_THE_OBJECTS_FAULT.contains(&failure.code())) {
            tracing::warn!(%failure, "a destination refused a version");
            return NotSent::Ever(failure.briefly());
        }
        NotSent::Yet(failure.into())
    }
}

impl From<crate::objects::ObjectError> for NotSent {
    fn from(error: crate::objects::ObjectError) -> Self {
        NotSent::Yet(error.into())
    }
}

/// What the destination has under the key.
#[derive(Debug, PartialEq)]
enum There {
    /// It was not asked.
    Unknown,
    Nothing,
    /// A delete marker, or whatever it will not tell.
    Hidden,
    Object {
        size: u64,
        etag: String,
        id: String,
    },
}

#[derive(Debug, PartialEq)]
enum Step {
    Send,
    /// A delete marker from before the rule. It goes only to hide what has just been sent.
    SendAfterOthers,
    /// Its tags and its lock. The flag says whether it is the latest there.
    Amend(bool),
    /// It is there already, under this id.
    Adopt(String),
    /// A later version is there already.
    TooLate,
}

/// Goes through a key's versions from the newest, and says what each needs.
struct Planner {
    there: There,
    /// Whether a version that is at the destination has been passed.
    has_passed_a_copy: bool,
    /// Whether the destination has lost what was sent.
    is_lost: bool,
}

impl Planner {
    /// `is_wanted` says whether a rule for existing objects covers it.
    fn step(&mut self, version: &Version, copy: Option<&CopyState>, is_wanted: bool) -> Option<Step> {
        let (status, was_sent) = (copy.map(|copy| copy.status), copy.is_some_and(|copy| copy.sent_as.is_some()));
        let is_due =
            status == Some(Status::Pending) || (status == Some(Status::Failed) && self.there != There::Unknown);
        self.is_lost |=
            was_sent && !self.has_passed_a_copy && self.there == There::Nothing && version.content.is_some();
        if was_sent && !self.is_lost {
            let is_latest = !std::mem::replace(&mut self.has_passed_a_copy, true);
            return is_due.then_some(Step::Amend(is_latest));
        } else if self.has_passed_a_copy {
            return (status == Some(Status::Pending)).then_some(Step::TooLate);
        }
        match (&version.content, &self.there) {
            _ if is_due || was_sent => Some(Step::Send),
            _ if !is_wanted || copy.is_some() => None,
            (None, _) => Some(Step::SendAfterOthers),
            (Some(content), There::Object { size, etag, id }) if (content.size, &content.etag()) == (*size, etag) => {
                self.has_passed_a_copy = true;
                Some(Step::Adopt(id.clone()))
            }
            (Some(_), _) => Some(Step::Send),
        }
    }
}

/// The id that a reply gives, which is empty if the destination has no versions.
pub(super) fn version_id_in(headers: &HeaderMap) -> String {
    header(headers, "x-amz-version-id").filter(|id| VersionId::parse(id).is_some()).unwrap_or_default().to_owned()
}

impl Replicator<'_> {
    pub(super) fn call(&self, method: Method) -> Call {
        Call::new(method, self.queue.route.destination.as_deref().unwrap_or_default(), self.key)
    }

    fn copy_of<'v>(&self, version: &'v Version) -> Option<&'v CopyState> {
        version.ties.copies.iter().find(|copy| copy.queue == self.queue.id())
    }

    /// Sends all that the key has pending. During a pass it first asks what the destination has. The reason for each
    /// version that is given up goes into `given_up`.
    pub(super) async fn bring_up_to_date(&self, older_too: bool, given_up: &mut Vec<String>) -> Result<(), Setback> {
        let Some(rules) = self.objects.setting::<Replication>(self.bucket).await? else { return Ok(()) };
        let there = if self.queue.catch_up.is_some() { self.look_there().await? } else { There::Unknown };
        let mut has_sent = false;
        for (id, step) in self.plan(&rules, there, older_too).await?.into_iter().rev() {
            let Some(version) = self.objects.lookup(&self.bucket.name, self.key, Some(&id)).await?.1 else { continue };
            let Some(rule) = rules.options_for(&self.queue.route, self.key, &version) else { return Ok(()) };
            let earlier =
                self.copy_of(&version).and_then(|copy| copy.sent_as.clone()).filter(|_| matches!(step, Step::Amend(_)));
            let outcome = match step {
                Step::SendAfterOthers if !has_sent => continue,
                Step::Send | Step::SendAfterOthers => self.send(&version, rule).await.inspect(|_| has_sent = true),
                Step::Amend(is_latest) => self.amend(&version, earlier.clone().unwrap_or_default(), is_latest).await,
                Step::Adopt(id) => Ok(id),
                Step::TooLate => Err(NotSent::Ever("a later version had been sent already".into())),
            };
            let (status, sent_as) = match outcome {
                Ok(id) => (Status::Completed, Some(id)),
                Err(NotSent::Yet(setback)) => return Err(setback),
                Err(NotSent::Ever(cause)) => {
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

    async fn look_there(&self) -> Result<There, Failure> {
        match self.client.send(&self.call(Method::HEAD), Payload::default()).await {
            Ok(reply) => Ok(There::Object {
                size: header(&reply.headers, "content-length").and_then(|size| size.parse().ok()).unwrap_or(u64::MAX),
                etag: bare_etag(header(&reply.headers, "etag").unwrap_or_default()).to_owned(),
                id: version_id_in(&reply.headers),
            }),
            Err(Failure::Refused { headers, .. }) if header(&headers, "x-amz-delete-marker") == Some("true") => {
                Ok(There::Hidden)
            }
            Err(failure) if failure.status() == Some(StatusCode::NOT_FOUND) => Ok(There::Nothing),
            // A key that may only write is told nothing. Then the versions' own states must do.
            Err(failure)
                if failure.status().is_some_and(|status| status.is_client_error()) && !failure.is_passing() =>
            {
                Ok(There::Hidden)
            }
            Err(failure) => Err(failure),
        }
    }

    /// The steps, from the newest version down.
    async fn plan(
        &self,
        rules: &Replication,
        there: There,
        older_too: bool,
    ) -> Result<Vec<(VersionId, Step)>, Setback> {
        let is_thorough = older_too || there != There::Unknown;
        let mut planner = Planner { there, has_passed_a_copy: false, is_lost: false };
        let (mut steps, mut beneath, mut limit) = (Vec::new(), None, FIRST_PAGE);
        loop {
            let page = self.objects.versions_of(self.bucket, self.key, beneath, limit).await?;
            for version in page.iter().filter(|version| version.ties.origin != Origin::Replica) {
                let (copy, rule) = (self.copy_of(version), rules.rule_for(&self.queue.route, self.key, version));
                let is_wanted =
                    self.queue.catch_up.is_some() && rule.is_some_and(|rule| rule.existing_objects == Some(true));
                steps.extend(planner.step(version, copy, is_wanted).map(|step| (version.id(), step)));
                // All beneath one that has been sent have had their turn.
                if !is_thorough && planner.has_passed_a_copy {
                    return Ok(steps);
                }
            }
            let Some(last) = page.get(limit - 1) else { return Ok(steps) };
            (beneath, limit) = (Some(last.place()), LARGEST_PAGE.min(limit * 4));
        }
    }
}
