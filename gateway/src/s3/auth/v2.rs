//! Verifying the older signature, version 2, which boto3 still uses for presigned URLs and forms.

use ring::hmac;

use super::{check_skew, expired, mismatch_of, no_date, same_signature};
use crate::Timestamp;
use crate::identity::Credential;
use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::protocol::encoding::{encode_base64, parse_http_date, parse_number};
use crate::s3::protocol::request::Request;
use crate::s3::routing::is_subresource;

pub(super) const ALGORITHM: &str = "AWS";

/// What a request says about its signature. Its time has been checked, but nothing else.
pub(super) struct Claim<'a> {
    pub(super) access_key: &'a str,
    signature: &'a str,
    /// What the signed text may hold as its date or expiry: clients differ on whether `Date` is signed beside
    /// `x-amz-date`.
    times: Vec<&'a str>,
    /// When it was signed, if it says.
    pub(super) time: Option<Timestamp>,
}

pub(super) fn sign(credential: &Credential, text: &[u8]) -> String {
    encode_base64(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, credential.secret.expose()), text))
}

/// Everything that selects an operation is signed, or a URL for one operation would serve for another.
/// The two kinds of listing need the same permission.
fn is_signed_parameter(name: &str) -> bool {
    is_subresource(name) && name != "list-type"
        || name.starts_with("response-")
        || ["partNumber", "select-type", "versionId"].contains(&name)
}

impl<'a> Claim<'a> {
    pub(super) fn read(request: &'a Request) -> Result<Self> {
        if let Some(value) = request.header("authorization").and_then(|value| value.strip_prefix("AWS ")) {
            let malformed = || Code::InvalidArgument.because("The header must have the form AWS KEY:SIGNATURE");
            let (access_key, signature) = value.split_once(':').ok_or_else(malformed)?;
            let (date, amz_date) = (request.header("date"), request.header("x-amz-date"));
            let time = amz_date.or(date).and_then(parse_http_date).ok_or_else(no_date)?;
            let times = date.into_iter().chain(amz_date.map(|_| "")).collect();
            return check_skew(time).map(|()| Claim { access_key, signature, times, time: Some(time) });
        }
        let fields = ["AWSAccessKeyId", "Signature", "Expires"].map(|name| request.query.get(name));
        let [Some(access_key), Some(signature), Some(expires)] = fields else {
            return Err(Code::AccessDenied.because("The query needs AWSAccessKeyId, Signature and Expires"));
        };
        let until = parse_number::<u64>(expires).unwrap_or_default();
        if until <= Timestamp::now().seconds() {
            return Err(expired(Timestamp(until * 1000)));
        }
        Ok(Claim { access_key, signature, times: vec![expires], time: None })
    }

    pub(super) fn verify(&self, credential: &Credential, request: &Request) -> Result<()> {
        let (md5, kind) = (joined(request, "content-md5"), joined(request, "content-type"));
        let head = [request.parts.method.as_str().as_bytes(), &md5, &kind, b""].join(&b'\n');
        let (headers, path, query) = (canonical_headers(request), request.parts.uri.path(), canonical_query(request));
        let bucket = if request.virtual_host { format!("/{}", request.bucket) } else { String::new() };
        // Some clients sign a slash after a bucket's name that they do not send.
        let slashes = if request.key.is_empty() && !path.ends_with('/') { &["", "/"][..] } else { &[""] };
        let text = |time: &str, slash: &str| {
            [&head, time.as_bytes(), b"\n", &headers, format!("{bucket}{path}{slash}{query}").as_bytes()].concat()
        };
        let matches = |time, slash| same_signature(&sign(credential, &text(time, slash)), self.signature);
        if self.times.iter().any(|time| slashes.iter().any(|slash| matches(time, slash))) {
            Ok(())
        } else {
            Err(mismatch_of(self.access_key, self.signature, &text(self.times.last().unwrap_or(&""), "")))
        }
    }
}

/// Every value of a header, since all of them are stored.
fn joined(request: &Request, name: &str) -> Vec<u8> {
    let values: Vec<&[u8]> =
        request.parts.headers.get_all(name).iter().map(|value| value.as_bytes().trim_ascii()).collect();
    values.join(&b',')
}

fn canonical_headers(request: &Request) -> Vec<u8> {
    let headers = &request.parts.headers;
    let mut names: Vec<&str> =
        headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-")).collect();
    names.sort_unstable();
    names.iter().flat_map(|name| [name.as_bytes(), b":", &joined(request, name), b"\n"].concat()).collect()
}

fn canonical_query(request: &Request) -> String {
    let mut signed: Vec<_> = request.query.0.iter().filter(|(name, _)| is_signed_parameter(name)).collect();
    signed.sort_by_key(|(name, _)| name);
    let mut text = String::new();
    for (name, value) in signed {
        text.extend([if text.is_empty() { "?" } else { "&" }, name, if value.is_empty() { "" } else { "=" }, value]);
    }
    text
}
