//! The condition keys, and their values for one request.

use crate::Timestamp;
use crate::objects::lock::Lock;
use crate::objects::version::VersionId;
use crate::s3::auth::Caller;
use crate::s3::encoding::{HOLDS, MODES, decode_path};
use crate::s3::request::Request;

/// What a policy is evaluated against.
pub(crate) struct Facts<'a> {
    pub(in crate::s3) request: &'a Request,
    pub(in crate::s3) caller: &'a Caller,
    pub(crate) bucket: &'a str,
    /// Empty for the bucket itself.
    pub(crate) key: &'a str,
    pub(crate) version_id: Option<VersionId>,
    pub(crate) existing_tags: &'a [(String, String)],
    pub(crate) prefix: Option<&'a str>,
    pub(crate) new_tags: &'a [(String, String)],
    pub(crate) new_lock: Lock,
    /// For a part or a completion, the [`creation_headers`] of its upload, since clients do not send them again.
    pub(crate) creation_headers: Option<&'a [(String, String)]>,
}

/// Gives a key's value, from the facts and the key's argument.
type Lookup = fn(&Facts<'_>, &str) -> Option<String>;

/// Headers that describe what is being made. They are keys under their own names, after `s3:`.
const CREATION_HEADERS: [&str; 12] = [
    "x-amz-acl",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
];
const TAG_KEYS: &str = "s3:requestobjecttagkeys";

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

/// The headers of a request that begins an upload, about which a policy may ask at each later step.
pub(in crate::s3) fn creation_headers(request: &Request) -> Vec<(String, String)> {
    CREATION_HEADERS.iter().filter_map(|name| Some((name.to_string(), request.header(name)?.to_owned()))).collect()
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
            "aws:referer" => ("", |facts, _| header(facts, "referer")),
            "aws:securetransport" => ("", |facts, _| Some(facts.request.peer.tls.to_string())),
            "aws:sourceip" => ("", |facts, _| Some(facts.request.peer.address.to_string())),
            "aws:useragent" => ("", |facts, _| header(facts, "user-agent")),
            "s3:authtype" => ("", |facts, _| facts.caller.proof().map(|proof| proof.place.to_owned())),
            "s3:signatureversion" => ("", |facts, _| facts.caller.proof().map(|proof| proof.algorithm.to_owned())),
            "s3:versionid" => ("", |facts, _| facts.version_id.map(|id| id.to_string())),
            "s3:prefix" => ("listbucket", |facts, _| facts.prefix.map(str::to_owned)),
            "s3:delimiter" | "s3:max-keys" => {
                ("listbucket", |facts, name| facts.request.query.get(name).map(str::to_owned))
            }
            "s3:x-amz-copy-source" => ("put", |facts, name| {
                Some(decode_path(facts.request.header(name)?)?.trim_start_matches('/').to_owned())
            }),
            "s3:object-lock-legal-hold" => ("put", |facts, _| Some(HOLDS.name(facts.new_lock.legal_hold?).to_owned())),
            "s3:object-lock-mode" => ("put", |facts, _| Some(MODES.name(facts.new_lock.retention?.mode).to_owned())),
            "s3:object-lock-retain-until-date" => ("put", |facts, _| Some(facts.new_lock.retention?.until.to_string())),
            "s3:object-lock-remaining-retention-days" => ("put", |facts, _| {
                let seconds = facts.new_lock.retention?.until.seconds().saturating_sub(Timestamp::now().seconds());
                Some(seconds.div_ceil(86_400).to_string())
            }),
            TAG_KEYS => ("put", |_, _| None),
            "s3:if-match" | "s3:x-amz-content-sha256" => ("", header),
            "s3:if-none-match" => ("put", header),
            "s3:objectcreationoperation" => ("put", |facts, _| {
                let is_a_step = ["uploads", "partNumber"].iter().any(|name| facts.request.query.get(name).is_some());
                Some((!is_a_step).to_string())
            }),
            _ if CREATION_HEADERS.contains(&name.strip_prefix("s3:")?) => {
                ("put", |facts, name| match facts.creation_headers {
                    Some(headers) => tag(headers, name),
                    None => header(facts, name),
                })
            }
            _ => return None,
        })
    }

    /// None if the request lacks the key. Only the list of a request's tags can have several.
    pub(super) fn values(&self, action: &str, facts: &Facts<'_>) -> Vec<String> {
        if !action.starts_with(self.actions) {
            Vec::new()
        } else if self.name == TAG_KEYS {
            facts.new_tags.iter().map(|(key, _)| key.clone()).collect()
        } else {
            (self.lookup)(facts, &self.argument).into_iter().collect()
        }
    }
}
