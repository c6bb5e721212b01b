//! Making SigV4 signatures: of requests, of a body's chunks and trailer, and of presigned URLs.

use std::cell::RefCell;
use std::time::Duration;

use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use sha2::{Digest, Sha256};
use tomos_chunkstore::Secret;

use super::v4::ALGORITHM;
use super::{EMPTY_SHA256, UNSIGNED_PAYLOAD, mismatch, same_signature};
use crate::Timestamp;
use crate::identity::Credential;
use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::limits::MAX_PRESIGNED_LIFETIME;
use crate::s3::protocol::encoding::{encode_component, encode_path, parse_number};

/// When and for what a signature was made. Any region is accepted.
pub(super) struct Scope<'a> {
    pub(super) time: Timestamp,
    /// The time as it is signed, `20260101T000000Z`.
    stamp: &'a str,
    /// `DATE/REGION/SERVICE/aws4_request`.
    text: &'a str,
    region: &'a str,
    service: &'a str,
}

pub(super) struct SigningKey(Secret);

/// Verifies the signatures of a body's chunks, each of which covers the one before.
pub(crate) struct ChunkSigner {
    key: SigningKey,
    /// The time and the scope, a line each.
    context: String,
    previous: String,
}

pub(super) fn format_stamp(time: Timestamp) -> String {
    time.civil().strftime("%Y%m%dT%H%M%SZ").to_string()
}

pub(super) fn parse_stamp(stamp: &str) -> Option<Timestamp> {
    let [_, _, _, _, _, _, _, _, b'T', _, _, _, _, _, _, b'Z'] = stamp.as_bytes() else { return None };
    let pair = |at: usize| parse_number::<i8>(stamp.get(at..at + 2)?);
    let year = parse_number(stamp.get(..4)?)?;
    let time = jiff::civil::DateTime::new(year, pair(4)?, pair(6)?, pair(9)?, pair(11)?, pair(13)?, 0).ok()?;
    u64::try_from(jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_millisecond()).ok().map(Timestamp)
}

impl<'a> Scope<'a> {
    /// Splits a credential into its access key and its scope.
    pub(super) fn parse(credential: &'a str, stamp: &'a str) -> Result<(&'a str, Self), &'static str> {
        let time = parse_stamp(stamp).ok_or("The date must have the form 20260101T000000Z")?;
        let (access_key, text) = credential.split_once('/').unwrap_or_default();
        let mut fields = text.splitn(4, '/');
        let [Some(date), Some(region), Some(service), Some("aws4_request")] = std::array::from_fn(|_| fields.next())
        else {
            return Err("The credential must have the form KEY/DATE/REGION/s3/aws4_request");
        };
        if stamp.get(..8) != Some(date) {
            return Err("The credential's date is not the request's");
        }
        Ok((access_key, Scope { time, stamp, text, region, service }))
    }

    pub(super) fn key(&self, credential: &Credential) -> SigningKey {
        thread_local! {
            /// A client signs with one key for a whole day, and deriving it costs more than checking a signature.
            static LATEST: RefCell<Option<(Secret, String, Secret)>> = const { RefCell::new(None) };
        }
        SigningKey(LATEST.with_borrow_mut(|latest| match latest {
            Some((secret, scope, key)) if scope == self.text && *secret == credential.secret => key.clone(),
            _ => {
                let secret = String::from_utf8_lossy(credential.secret.expose());
                let key =
                    Secret::new(generate_signing_key(&secret, self.time.into(), self.region, self.service).as_ref());
                latest.insert((credential.secret.clone(), self.text.to_owned(), key)).2.clone()
            }
        }))
    }

    pub(super) fn sign_request(&self, key: &SigningKey, canonical_request: &[u8]) -> String {
        key.sign(&self.string_to_sign(canonical_request))
    }

    pub(super) fn string_to_sign(&self, canonical_request: &[u8]) -> String {
        [ALGORITHM, self.stamp, self.text, &hex::encode(Sha256::digest(canonical_request))].join("\n")
    }

    pub(super) fn chunk_signer(&self, key: SigningKey, seed: String) -> ChunkSigner {
        ChunkSigner { key, context: [self.stamp, self.text].join("\n"), previous: seed }
    }
}

impl SigningKey {
    pub(super) fn sign(&self, text: &str) -> String {
        calculate_signature(self.0.expose(), text.as_bytes())
    }
}

impl ChunkSigner {
    pub(crate) fn verify_chunk(&mut self, sha256: &[u8], signature: &str) -> Result<()> {
        self.verify("PAYLOAD", &format!("{EMPTY_SHA256}\n{}", hex::encode(sha256)), signature)
    }

    /// `canonical` is each trailing header as `name:value` and a line feed.
    pub(crate) fn verify_trailer(&mut self, canonical: &str, signature: &str) -> Result<()> {
        self.verify("TRAILER", &hex::encode(Sha256::digest(canonical)), signature)
    }

    fn verify(&mut self, kind: &str, hashes: &str, signature: &str) -> Result<()> {
        self.previous = self.key.sign(&format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.context, self.previous));
        if same_signature(&self.previous, signature) { Ok(()) } else { Err(mismatch()) }
    }
}

/// A URL under `base_url` that reads `path`, which is `/BUCKET/KEY`, until it expires.
pub(crate) fn presign_get(
    credential: &Credential,
    base_url: &str,
    path: &str,
    version: Option<&str>,
    expires: Duration,
) -> Result<String> {
    if expires.as_secs() == 0 || expires > MAX_PRESIGNED_LIFETIME {
        return Err(Code::InvalidArgument.because("A link can last from one second to seven days"));
    }
    let Some((scheme, host)) = base_url.trim_end_matches('/').split_once("://").filter(|(_, host)| !host.contains('/'))
    else {
        return Err(Code::InvalidArgument.because("The base URL must have the form http://HOST:PORT"));
    };
    // Browsers leave out a default port, so it must not be signed.
    let host = host.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(host).to_ascii_lowercase();
    let stamp = format_stamp(Timestamp::now());
    let claim = format!("{}/{}/us-east-1/s3/aws4_request", credential.key.id, &stamp[..8]);
    let (_, scope) = Scope::parse(&claim, &stamp).map_err(|problem| Code::InvalidArgument.because(problem))?;
    let query = format!(
        "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={}&X-Amz-Date={stamp}&X-Amz-Expires={}\
         &X-Amz-SignedHeaders=host{}",
        encode_component(&claim),
        expires.as_secs(),
        version.map(|id| format!("&versionId={}", encode_component(id))).unwrap_or_default(),
    );
    let path = encode_path(path);
    let canonical = format!("GET\n{path}\n{query}\nhost:{host}\n\nhost\n{UNSIGNED_PAYLOAD}");
    let signature = scope.sign_request(&scope.key(credential), canonical.as_bytes());
    Ok(format!("{scheme}://{host}{path}?{query}&X-Amz-Signature={signature}"))
}
