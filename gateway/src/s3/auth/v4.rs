//! Verifying a request's SigV4 signature, from its `Authorization` header or its query.
//!
//! The canonical request is built here, because the signer of `aws-sigv4` cannot sign a path and query as typed,
//! which is what curl does.

#[cfg(test)]
mod tests;

use std::borrow::Cow;

use http::request::Parts;

use super::signing::{ChunkSigner, Scope, format_stamp, parse_stamp};
use super::{CONTENT_SHA256, check_skew, expired, mismatch, mismatch_of, no_date, same_signature, showing};
use crate::Timestamp;
use crate::identity::Credential;
use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_CLOCK_SKEW, MAX_PRESIGNED_LIFETIME};
use crate::s3::protocol::encoding::{decode_path, encode_component, encode_path, parse_http_date};
use crate::s3::protocol::request::{Query, header};

pub(super) const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const SIGNATURE_PARAMETER: &str = "X-Amz-Signature";
const MAX_SIGNED_HEADERS: usize = 128;

/// What a request says about its signature. Its time has been checked, but nothing else.
pub(super) struct Claim<'a> {
    pub(super) access_key: &'a str,
    credential: &'a str,
    stamp: Cow<'a, str>,
    signed_headers: &'a str,
    signature: &'a str,
}

impl<'a> Claim<'a> {
    pub(super) fn from_header(parts: &'a Parts) -> Result<Self> {
        let Some(fields) = header(parts, "authorization").and_then(|value| value.strip_prefix(ALGORITHM)) else {
            return Err(Code::InvalidArgument.because("Unsupported authorization type; use AWS4-HMAC-SHA256"));
        };
        let field = |name: &str| {
            let found = fields.split(',').find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
            found.ok_or_else(|| Code::AuthorizationHeaderMalformed.because(format!("The header lacks {name}")))
        };
        let (credential, signed_headers, signature) =
            (field("Credential")?, field("SignedHeaders")?, field("Signature")?);
        let date = header(parts, "x-amz-date").or_else(|| header(parts, "date")).ok_or_else(no_date)?;
        let stamp = match parse_stamp(date) {
            Some(_) => Cow::Borrowed(date),
            None => Cow::Owned(format_stamp(parse_http_date(date).ok_or_else(no_date)?)),
        };
        let (_, scope) =
            Scope::parse(credential, &stamp).map_err(|why| Code::AuthorizationHeaderMalformed.because(why))?;
        check_skew(scope.time)?;
        Ok(Claim::new(credential, stamp, signed_headers, signature))
    }

    pub(super) fn from_query(query: &'a Query) -> Result<Self> {
        let invalid = |problem: &str| Code::AuthorizationQueryParametersError.because(problem.to_owned());
        let field = |name: &str| query.get(name).ok_or_else(|| invalid(&format!("The query lacks {name}")));
        if field("X-Amz-Algorithm")? != ALGORITHM {
            return Err(invalid("X-Amz-Algorithm must be AWS4-HMAC-SHA256"));
        }
        let (credential, stamp) = (field("X-Amz-Credential")?, field("X-Amz-Date")?);
        let (_, scope) = Scope::parse(credential, stamp).map_err(invalid)?;
        let lifetime =
            field("X-Amz-Expires")?.parse::<i64>().ok().filter(|secs| *secs <= MAX_PRESIGNED_LIFETIME.as_secs() as i64);
        let lifetime = lifetime.ok_or_else(|| invalid("X-Amz-Expires must be a number of seconds, at most 604800"))?;
        let age = Timestamp::now().0 as i64 - scope.time.0 as i64;
        if age >= lifetime.saturating_mul(1000) {
            let end = scope.time.0.saturating_add_signed(lifetime.saturating_mul(1000));
            return Err(expired(Timestamp(end)).with("X-Amz-Expires", lifetime));
        }
        if -age > MAX_CLOCK_SKEW.as_millis() as i64 {
            return Err(Code::AccessDenied.because("Request is not valid yet"));
        }
        Ok(Claim::new(credential, stamp.into(), field("X-Amz-SignedHeaders")?, field(SIGNATURE_PARAMETER)?))
    }

    fn new(credential: &'a str, stamp: Cow<'a, str>, signed_headers: &'a str, signature: &'a str) -> Self {
        let access_key = credential.split('/').next().unwrap_or_default();
        Claim { access_key, credential, stamp, signed_headers, signature }
    }

    pub(super) fn time(&self) -> Option<Timestamp> {
        parse_stamp(&self.stamp)
    }

    pub(super) fn signs(&self, header: &str) -> bool {
        self.signed_headers.split(';').any(|name| name == header)
    }

    pub(super) fn verify(
        &self,
        credential: &Credential,
        parts: &Parts,
        query: &Query,
        payload_hash: &str,
    ) -> Result<ChunkSigner> {
        let tail = self.canonical_tail(parts, None, payload_hash)?;
        // The payload's hash and the date are in the signature whether or not their headers are.
        let must_be_signed = |name: &&str| name.starts_with("x-amz-") && ![CONTENT_SHA256, "x-amz-date"].contains(name);
        let sensitive = parts.headers.keys().map(|name| name.as_str()).filter(must_be_signed);
        if let Some(name) = sensitive.chain(["host"]).find(|name| !self.signs(name)) {
            return Err(Code::AccessDenied
                .because(format!("The header {name} is not signed"))
                .with("HeadersNotSigned", name));
        }
        let (_, scope) = Scope::parse(self.credential, &self.stamp).map_err(|_| mismatch())?;
        let key = scope.key(credential);
        let (typed_path, typed_query) = (parts.uri.path(), parts.uri.query().unwrap_or_default());
        let decoded_path = decode_path(typed_path).ok_or_else(mismatch)?;
        let (path, query) = (Cow::from(encode_path(&decoded_path)), canonical_query(query));
        let canonical = |(path, query): (&str, &str), tail: &[u8]| {
            [parts.method.as_str().as_bytes(), path.as_bytes(), query.as_bytes(), tail].join(&b'\n')
        };
        // The canonical path and query, and then the spellings that clients sign in their place.
        let targets = [(&*path, &*query), (typed_path, &query), (typed_path, typed_query)];
        let matching = |tail: &[u8]| {
            let mut signatures = targets.iter().map(|target| scope.sign_request(&key, &canonical(*target, tail)));
            signatures.find(|signature| same_signature(signature, self.signature))
        };
        let with_other_host = || {
            let mut hosts = other_spellings(header(parts, "host")?).into_iter();
            hosts.find_map(|host| matching(&self.canonical_tail(parts, Some(&host), payload_hash).ok()?))
        };
        if let Some(signature) = matching(&tail).or_else(with_other_host) {
            return Ok(scope.chunk_signer(key, signature));
        }
        let expected = canonical(targets[0], &tail);
        let error = mismatch_of(self.access_key, self.signature, scope.string_to_sign(&expected).as_bytes());
        Err(showing(error, ["CanonicalRequest", "CanonicalRequestBytes"], &expected))
    }

    /// The canonical request from its headers on, with `host` in place of the request's own.
    fn canonical_tail(&self, parts: &Parts, host: Option<&str>, payload_hash: &str) -> Result<Vec<u8>> {
        let (mut tail, mut names) = (Vec::with_capacity(256), Vec::<&str>::new());
        for name in self.signed_headers.split(';') {
            // Repeats would let a short request make a huge canonical one.
            if names.len() == MAX_SIGNED_HEADERS || names.iter().any(|seen| name.eq_ignore_ascii_case(seen)) {
                return Err(mismatch());
            }
            names.push(name);
            tail.extend_from_slice(name.as_bytes());
            tail.push(b':');
            let stand_in = match name {
                "host" => host,
                // A proxy answers this header itself, and drops it.
                "expect" if !parts.headers.contains_key(name) => Some("100-continue"),
                _ => None,
            };
            tail.extend_from_slice(stand_in.unwrap_or_default().as_bytes());
            for (index, value) in parts.headers.get_all(name).iter().filter(|_| stand_in.is_none()).enumerate() {
                tail.extend((index > 0).then_some(b','));
                let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                for (index, word) in words.enumerate() {
                    tail.extend((index > 0).then_some(b' '));
                    tail.extend_from_slice(word);
                }
            }
            tail.push(b'\n');
        }
        ["\n", self.signed_headers, "\n", payload_hash].iter().for_each(|text| tail.extend_from_slice(text.as_bytes()));
        Ok(tail)
    }
}

/// A host with and without a default port, which proxies add and remove.
fn other_spellings(host: &str) -> Vec<String> {
    match host.strip_suffix(":443").or(host.strip_suffix(":80")) {
        Some(bare) => vec![bare.to_owned()],
        None if host.ends_with(']') || !host.contains(':') => vec![format!("{host}:443"), format!("{host}:80")],
        None => Vec::new(),
    }
}

fn canonical_query(query: &Query) -> String {
    let signed = query.0.iter().filter(|(name, _)| name != SIGNATURE_PARAMETER);
    let mut pairs: Vec<(Cow<'_, str>, Cow<'_, str>)> =
        signed.map(|(name, value)| (encode_component(name).into(), encode_component(value).into())).collect();
    pairs.sort_unstable();
    let mut text = String::with_capacity(256);
    for (name, value) in &pairs {
        text.extend([if text.is_empty() { "" } else { "&" }, name, "=", value]);
    }
    text
}
