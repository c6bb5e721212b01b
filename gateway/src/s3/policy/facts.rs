//! The condition keys, and their values for one request. A key has a value only where the request's operation acts
//! on that value, so that no caller can meet a condition with a header or a parameter that changes nothing.

use rustls::ProtocolVersion;

use crate::Timestamp;
use crate::objects::lock::Lock;
use crate::objects::short_key_name;
use crate::objects::version::VersionId;
use crate::s3::TlsVersion;
use crate::s3::auth::{Caller, UNSIGNED_PAYLOAD};
use crate::s3::protocol::encoding::{HOLDS, MODES};
use crate::s3::protocol::headers::CREATION_HEADERS;
use crate::s3::protocol::request::{CopySource, Request};

/// What a policy is evaluated against.
pub(crate) struct Facts<'a> {
    pub(in crate::s3) request: &'a Request,
    pub(in crate::s3) caller: &'a Caller,
    pub(crate) bucket: &'a str,
    /// Empty for the bucket itself.
    pub(crate) key: &'a str,
    pub(crate) version_id: Option<&'a VersionId>,
    pub(crate) existing_tags: &'a [(String, String)],
    pub(crate) if_match: Option<&'a str>,
    pub(crate) prefix: Option<&'a str>,
    pub(crate) new_tags: &'a [(String, String)],
    pub(crate) new_lock: Lock,
    /// For a part or a completion, the [`creation_headers`] of its upload, since clients do not send them again.
    pub(crate) creation_headers: Option<&'a [(String, String)]>,
}

impl<'a> Facts<'a> {
    /// For a request that concerns no object.
    pub(in crate::s3) fn of(request: &'a Request, caller: &'a Caller) -> Self {
        Facts {
            request,
            caller,
            bucket: &request.bucket,
            key: "",
            version_id: None,
            existing_tags: &[],
            if_match: None,
            prefix: None,
            new_tags: &[],
            new_lock: Lock::default(),
            creation_headers: None,
        }
    }
}

/// Gives a key's value, from the facts and the key's argument.
type Lookup = fn(&Facts<'_>, &str) -> Option<String>;

const TAG_KEYS: &str = "s3:requestobjecttagkeys";
const COPY_SOURCE: &str = "s3:x-amz-copy-source";
const KMS_KEY: &str = "s3:x-amz-server-side-encryption-aws-kms-key-id";
/// The account and id of a caller with no signature.
pub(super) const ANONYMOUS: &str = "anonymous";
/// The first release refuses a policy with one of these.
const NEWER_KEYS: [&str; 5] = [
    "aws:principalisawsservice",
    "aws:viaawsservice",
    "s3:signatureage",
    "s3:tlsversion",
    "s3:x-amz-website-redirect-location",
];

pub(super) struct Key {
    /// In lower case.
    pub(super) name: String,
    /// A header's name, or the tag after the key's slash.
    argument: String,
    /// The key exists only for actions that begin so. Otherwise a caller could meet a condition that was written for
    /// listings, say, by adding a parameter to a read.
    actions: &'static str,
    lookup: Lookup,
}

fn tag(tags: &[(String, String)], key: &str) -> Option<String> {
    tags.iter().find(|(own, _)| own == key).map(|(_, value)| value.clone())
}

fn header(facts: &Facts<'_>, name: &str) -> Option<String> {
    facts.request.parts.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
}

/// Whether it is a step of a multipart upload that makes no object yet.
fn precedes_completion(request: &Request) -> bool {
    matches!(request.operation, "CreateMultipartUpload" | "UploadPart" | "UploadPartCopy")
}

/// The headers of a request that begins an upload, about which a policy may ask at each later step.
pub(in crate::s3) fn creation_headers(request: &Request) -> Vec<(String, String)> {
    CREATION_HEADERS
        .iter()
        .filter_map(|(name, _)| Some((name.to_string(), request.applied(name)?.to_owned())))
        .collect()
}

impl Key {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (name, tag_name) = text.split_once('/').map_or((text, None), |(name, tag)| (name, Some(tag)));
        let name = name.to_ascii_lowercase();
        let (actions, lookup): (_, Lookup) = match (name.as_str(), tag_name) {
            ("s3:existingobjecttag", Some(_)) => ("", |facts, key| tag(facts.existing_tags, key)),
            ("s3:requestobjecttag", Some(_)) => ("put", |facts, key| tag(facts.new_tags, key)),
            (name, None) => Key::plain(name)?,
            _ => return None,
        };
        let argument = tag_name.unwrap_or(name.trim_start_matches("s3:")).to_owned();
        Some(Key { name, argument, actions, lookup })
    }

    fn plain(name: &str) -> Option<(&'static str, Lookup)> {
        Some(match name {
            "aws:currenttime" => ("", |_, _| Some(Timestamp::now().to_string())),
            "aws:epochtime" => ("", |_, _| Some(Timestamp::now().seconds().to_string())),
            "aws:principalarn" => ("", |facts, _| facts.caller.user().map(|user| format!("arn:aws:iam::{user}:root"))),
            "aws:principalaccount" | "aws:userid" | "aws:username" => {
                ("", |facts, _| facts.caller.user().map(str::to_owned))
            }
            "aws:principalisawsservice" | "aws:viaawsservice" => {
                ("", |facts, _| facts.caller.user().map(|_| "false".into()))
            }
            "aws:referer" => ("", |facts, _| header(facts, "referer")),
            "aws:securetransport" => ("", |facts, _| Some(facts.request.peer.tls.to_string())),
            "aws:sourceip" => ("", |facts, _| Some(facts.request.peer.address.to_string())),
            "aws:useragent" => ("", |facts, _| header(facts, "user-agent")),
            "s3:authtype" => ("", |facts, _| facts.caller.proof().map(|proof| proof.place.to_owned())),
            "s3:signatureversion" => ("", |facts, _| facts.caller.proof().map(|proof| proof.algorithm.to_owned())),
            "s3:signatureage" => ("", |facts, _| {
                // A signature that does not say when it was made may be of any age.
                let signed = facts.caller.proof()?.time.unwrap_or_default();
                Some(Timestamp::now().0.saturating_sub(signed.0).to_string())
            }),
            "s3:tlsversion" => ("", |facts, _| {
                let TlsVersion(version) = facts.request.parts.extensions.get()?;
                Some(if *version == ProtocolVersion::TLSv1_2 { "1.2" } else { "1.3" }.to_owned())
            }),
            "s3:versionid" => ("", |facts, _| facts.version_id.map(|id| id.to_string())),
            "s3:prefix" => ("listbucket", |facts, _| facts.prefix.map(str::to_owned)),
            "s3:delimiter" | "s3:max-keys" => ("listbucket", |facts, name| {
                let applies =
                    facts.request.operation.starts_with(if name == "delimiter" { "List" } else { "ListObject" });
                facts.request.query.get(name).filter(|_| applies).map(str::to_owned)
            }),
            COPY_SOURCE => ("put", |facts, _| {
                facts.request.copy_source.as_ref().map(|CopySource { bucket, key, .. }| format!("{bucket}/{key}"))
            }),
            "s3:object-lock-legal-hold" => ("put", |facts, _| Some(HOLDS.name(facts.new_lock.legal_hold?).to_owned())),
            "s3:object-lock-mode" => ("put", |facts, _| Some(MODES.name(facts.new_lock.retention?.mode).to_owned())),
            "s3:object-lock-retain-until-date" => ("put", |facts, _| Some(facts.new_lock.retention?.until.to_string())),
            "s3:object-lock-remaining-retention-days" => ("put", |facts, _| {
                let seconds = facts.new_lock.retention?.until.seconds().saturating_sub(Timestamp::now().seconds());
                Some(seconds.div_ceil(86_400).to_string())
            }),
            TAG_KEYS => ("put", |_, _| None),
            "s3:x-amz-content-sha256" => ("", |facts, name| match facts.caller.proof() {
                Some(proof) if proof.omits_body => Some(UNSIGNED_PAYLOAD.to_owned()),
                _ => header(facts, name).filter(|_| facts.request.operation != "PostObject"),
            }),
            "s3:if-match" => ("", |facts, _| facts.if_match.map(str::to_owned)),
            // With entity tags in place of the star, the write could replace an object.
            "s3:if-none-match" => ("put", |facts, name| {
                let request = facts.request;
                let condition = if precedes_completion(request) { request.header(name) } else { request.applied(name) };
                condition.filter(|it| *it == "*").map(str::to_owned)
            }),
            "s3:objectcreationoperation" => ("put", |facts, _| Some((!precedes_completion(facts.request)).to_string())),
            _ if CREATION_HEADERS.iter().any(|(header, _)| name.strip_prefix("s3:") == Some(header)) => {
                ("put", |facts, name| match facts.creation_headers {
                    Some(headers) => tag(headers, name),
                    None => facts.request.applied(name).map(str::to_owned),
                })
            }
            _ => return None,
        })
    }

    /// Whether its values are several things, and not spellings of one.
    pub(super) fn is_list(&self) -> bool {
        self.name == TAG_KEYS
    }

    pub(super) fn is_newer(&self) -> bool {
        NEWER_KEYS.contains(&self.name.as_str())
    }

    /// The spelling that requests are given, of a value that a policy may write in another way.
    pub(super) fn respell(&self, text: &str) -> Option<String> {
        match self.name.as_str() {
            // Only for one user. Without its account, a pattern for an account's users would match everyone.
            "aws:principalarn" => {
                let user = text.split_once(":user/")?.1;
                (!user.contains(['*', '?']) && !user.contains("${")).then(|| format!("arn:aws:iam::{user}:root"))
            }
            KMS_KEY => Some(short_key_name(text).to_owned()),
            COPY_SOURCE => text.strip_prefix('/').map(str::to_owned),
            _ => None,
        }
    }

    /// The items of a list, or each spelling of a single value. It is empty if the request lacks the key.
    pub(super) fn values(&self, action: &str, facts: &Facts<'_>) -> Vec<String> {
        // A new bucket's ACL and ownership are asked about like a new object's.
        if !action.starts_with(self.actions) && (action, self.actions) != ("createbucket", "put") {
            return Vec::new();
        } else if self.is_list() {
            return facts.new_tags.iter().map(|(key, _)| key.clone()).collect();
        }
        let Some(value) = (self.lookup)(facts, &self.argument) else { return Vec::new() };
        let other = match self.name.as_str() {
            COPY_SOURCE => facts
                .request
                .copy_source
                .as_ref()
                .and_then(|it| it.version.as_ref())
                .map(|id| format!("{value}?versionId={id}")),
            "aws:principalarn" => facts.caller.user().map(|user| format!("arn:aws:iam:::user/{user}")),
            _ => None,
        };
        [value].into_iter().chain(other).collect()
    }
}
