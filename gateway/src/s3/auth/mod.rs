//! Authentication: finding out, once and before routing, whose request this is.
//!
//! A request is signed in at most one way. One whose signature fails is refused, and never taken as anonymous. A
//! signature covers only the stated hash of a body, so [`Payload`] must still check the body against that.

mod principal;
mod signing;
mod v2;
mod v4;

use http::Method;
use http::request::Parts;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub(super) use principal::Principal;
pub(super) use signing::{ChunkSigner, presign_get};

use super::error::Code;
use super::limits::{MAX_CLOCK_SKEW, MAX_UNHASHED_BODY_BYTES};
use super::payload::Payload;
use super::protocol::request::{Query, Request, header};
use super::protocol::response::SetHeader;
use super::{Result, S3Error};
use crate::Timestamp;
use crate::identity::{AccessKey, Credential, Identity};

pub(super) const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
pub(super) const CONTENT_SHA256: &str = "x-amz-content-sha256";
const TOKEN: &str = "x-amz-security-token";
const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Who made a request: a key and how it was proved, or nobody. Only this module can make one.
pub(super) struct Caller(Option<(Principal, Proof)>);

/// How a request was signed, in the words of the policy keys `s3:signatureversion` and `s3:authType`.
#[derive(Clone, Copy)]
pub(super) struct Proof {
    pub(super) algorithm: &'static str,
    pub(super) place: &'static str,
    /// When it was signed. A presigned URL of version 2 does not say.
    pub(super) time: Option<Timestamp>,
    /// Whether the body is not signed, whatever hash the request gives.
    pub(super) omits_body: bool,
}

const IN_HEADER: &str = "REST-HEADER";
const IN_QUERY: &str = "REST-QUERY-STRING";

impl Caller {
    pub(super) const ANONYMOUS: Caller = Caller(None);

    fn signed(principal: Principal, algorithm: &'static str, place: &'static str, time: Option<Timestamp>) -> Self {
        Caller(Some((principal, Proof { algorithm, place, time, omits_body: false })))
    }

    fn omitting_body(self, omits_body: bool) -> Self {
        Caller(self.0.map(|(principal, proof)| (principal, Proof { omits_body, ..proof })))
    }

    /// For a request made in process, by code that has authenticated the key's holder itself.
    pub(super) fn trusted(principal: Principal) -> Self {
        Caller::signed(principal, v4::ALGORITHM, IN_HEADER, Some(Timestamp::now()))
    }

    pub(super) fn principal(&self) -> Option<&Principal> {
        self.0.as_ref().map(|(principal, _)| principal)
    }

    /// For a session, its parent.
    pub(super) fn key(&self) -> Option<&AccessKey> {
        self.principal().map(|principal| &principal.credential.key)
    }

    /// Whether the caller's user or session has a policy.
    pub(super) fn has_policy(&self) -> bool {
        self.principal().is_some_and(|it| it.policy.is_some() || it.session_policy.is_some())
    }

    /// Whether it signed its headers with SigV4.
    pub(super) fn signed_headers_with_v4(&self) -> bool {
        self.proof().is_some_and(|proof| (proof.algorithm, proof.place) == (v4::ALGORITHM, IN_HEADER))
    }

    pub(super) fn user(&self) -> Option<&str> {
        self.key().map(|key| key.user.as_str())
    }

    pub(super) fn is_admin(&self) -> bool {
        self.key().is_some_and(|key| key.admin)
    }

    pub(super) fn proof(&self) -> Option<Proof> {
        self.0.as_ref().map(|(_, proof)| *proof)
    }
}

/// An ordinary key, never a session.
pub(super) async fn find_credential(identity: &Identity, access_key: &str) -> Result<Credential> {
    Ok(Principal::find(identity, access_key, None).await?.credential)
}

fn same_signature(computed: &str, given: &str) -> bool {
    computed.as_bytes().ct_eq(given.as_bytes()).into()
}

fn mismatch() -> S3Error {
    let causes = "check your secret key, and that no proxy changes the Host, the path or a signed header";
    Code::SignatureDoesNotMatch.because(format!("The signature does not match the request; {causes}"))
}

/// A mismatch that shows what the server took to be signed, for the client to compare with what it did sign.
fn mismatch_of(access_key: &str, signature: &str, string_to_sign: &[u8]) -> S3Error {
    let error = mismatch().with("AWSAccessKeyId", access_key).with("SignatureProvided", signature);
    showing(error, ["StringToSign", "StringToSignBytes"], string_to_sign)
}

fn showing(error: S3Error, [as_text, as_bytes]: [&'static str; 2], signed: &[u8]) -> S3Error {
    let bytes: Vec<_> = signed.iter().map(|byte| hex::encode([*byte])).collect();
    error.with(as_text, String::from_utf8_lossy(signed)).with(as_bytes, bytes.join(" "))
}

fn check_skew(signed_at: Timestamp) -> Result<()> {
    let now = Timestamp::now();
    if u128::from(now.0.abs_diff(signed_at.0)) > MAX_CLOCK_SKEW.as_millis() {
        let error =
            Code::RequestTimeTooSkewed.because(format!("The request is dated {signed_at}, and the time is {now}"));
        let error = error.with("RequestTime", signing::format_stamp(signed_at)).with("ServerTime", now);
        return Err(error.with("MaxAllowedSkewMilliseconds", MAX_CLOCK_SKEW.as_millis()));
    }
    Ok(())
}

fn no_date() -> S3Error {
    Code::AccessDenied.because("Authentication needs a valid Date or x-amz-date header")
}

fn expired(at: Timestamp) -> S3Error {
    Code::AccessDenied.because("Request has expired").with("Expires", at).with("ServerTime", Timestamp::now())
}

/// The caller, and what verifies the body's chunks if they are signed.
pub(super) async fn authenticate(
    identity: &Identity,
    request: &mut Request,
    payload: &mut Payload,
) -> Result<(Caller, Option<ChunkSigner>)> {
    // Browsers send no credentials with a preflight, and any in its URL are for the request that follows.
    if request.parts.method == Method::OPTIONS {
        return Ok((Caller(None), None));
    }
    let authorization = request.parts.headers.get(http::header::AUTHORIZATION).filter(|value| !value.is_empty());
    let is_v2_header = authorization.map(|value| value.as_bytes().starts_with(b"AWS "));
    let [v4_in_query, v2_in_query] = [["X-Amz-Algorithm", "X-Amz-Signature"], ["AWSAccessKeyId", "Signature"]]
        .map(|names| names.iter().any(|name| request.query.get(name).is_some()));
    let outcome = match (is_v2_header, [v4_in_query, v2_in_query]) {
        (None, [false, false]) => (Caller(None), None),
        (None, [true, false]) => v4_presigned(identity, request).await?,
        (Some(false), [false, false]) => v4_in_header(identity, request, payload).await?,
        (Some(true), [false, false]) => return Ok((v2_signed(identity, request, IN_HEADER).await?, None)),
        (None, [false, true]) => return Ok((v2_signed(identity, request, IN_QUERY).await?, None)),
        _ => return Err(Code::InvalidArgument.because("Only one way of authenticating may be used at a time")),
    };
    // Version 4 signs these as parameters, so they become headers only after the check.
    request.adopt_query_headers()?;
    Ok(outcome)
}

async fn v4_presigned(identity: &Identity, request: &mut Request) -> Result<(Caller, Option<ChunkSigner>)> {
    let claim = v4::Claim::from_query(&request.query)?;
    let token = request.query.get("X-Amz-Security-Token").or(request.header(TOKEN));
    let principal = Principal::find(identity, claim.access_key, token).await?;
    let declared = request.header(CONTENT_SHA256).filter(|_| claim.signs(CONTENT_SHA256));
    let hash = declared.or(request.query.get("X-Amz-Content-Sha256")).unwrap_or(UNSIGNED_PAYLOAD).to_owned();
    let signer = claim.verify(&principal.credential, &request.parts, &request.query, &hash)?;
    let caller = Caller::signed(principal, v4::ALGORITHM, IN_QUERY, claim.time());
    let caller = caller.omitting_body(hash == UNSIGNED_PAYLOAD);
    // A hash that is signed in the query binds the body as one in a header does.
    if hash != UNSIGNED_PAYLOAD {
        request.parts.headers.set(CONTENT_SHA256, hash);
    }
    Ok((caller, Some(signer)))
}

async fn v4_in_header(
    identity: &Identity,
    request: &Request,
    payload: &mut Payload,
) -> Result<(Caller, Option<ChunkSigner>)> {
    let claim = v4::Claim::from_header(&request.parts)?;
    let principal = Principal::find(identity, claim.access_key, request.header(TOKEN)).await?;
    let signer = match request.header(CONTENT_SHA256) {
        Some(hash) => claim.verify(&principal.credential, &request.parts, &request.query, hash)?,
        None => Box::pin(verify_unhashed(&claim, &principal.credential, request, payload)).await?,
    };
    Ok((Caller::signed(principal, v4::ALGORITHM, IN_HEADER, claim.time()), Some(signer)))
}

async fn v2_signed(identity: &Identity, request: &mut Request, place: &'static str) -> Result<Caller> {
    // Version 2 signs `x-amz-*` parameters as headers, so they must become headers before the check.
    request.adopt_query_headers()?;
    let claim = v2::Claim::read(request)?;
    let principal = Principal::find(identity, claim.access_key, request.header(TOKEN)).await?;
    claim.verify(&principal.credential, request)?;
    let caller = Caller::signed(principal, v2::ALGORITHM, place, claim.time);
    Ok(caller.omitting_body(request.header(CONTENT_SHA256).is_none_or(str::is_empty)))
}

/// curl signs a body's hash without sending it, so the body must be read first.
async fn verify_unhashed(
    claim: &v4::Claim<'_>,
    credential: &Credential,
    request: &Request,
    payload: &mut Payload,
) -> Result<ChunkSigner> {
    let verify = |hash: &str| claim.verify(credential, &request.parts, &request.query, hash);
    let as_empty = verify(EMPTY_SHA256);
    if payload.is_finished() {
        return as_empty;
    }
    let problem = match payload.read_ahead(if as_empty.is_ok() { 0 } else { MAX_UNHASHED_BODY_BYTES }).await {
        Ok(body) => return verify(&hex::encode(Sha256::digest(body))),
        Err(error) if error.code != Code::MaxMessageLengthExceeded => return Err(error),
        Err(_) if as_empty.is_ok() => "The signature does not cover the body",
        Err(_) => "The body is too large to be hashed before its signature is checked",
    };
    Err(Code::InvalidRequest.because(format!("{problem}: add the header '{CONTENT_SHA256}: {UNSIGNED_PAYLOAD}'")))
}

/// The caller of a browser's upload, whose fields hold a signature of its policy. `field` takes lower-case names.
pub(super) async fn authenticate_form<'a>(
    identity: &Identity,
    field: impl Fn(&str) -> Option<&'a str>,
) -> Result<Caller> {
    let required = |name: &str| {
        field(name).ok_or_else(|| {
            Code::InvalidArgument.because(format!("The form needs a field named {name}")).with("ArgumentName", name)
        })
    };
    if field("x-amz-signature").or(field("x-amz-credential")).is_some() {
        if required("x-amz-algorithm")? != v4::ALGORITHM {
            return Err(Code::InvalidArgument.because("x-amz-algorithm must be AWS4-HMAC-SHA256"));
        }
        let (policy, signature) = (required("policy")?, required("x-amz-signature")?);
        let parsed = signing::Scope::parse(required("x-amz-credential")?, required("x-amz-date")?);
        let (access_key, scope) = parsed.map_err(|problem| Code::InvalidArgument.because(problem))?;
        let principal = Principal::find(identity, access_key, field(TOKEN)).await?;
        let matches = same_signature(&scope.key(&principal.credential).sign(policy), signature);
        matches.then(|| Caller::signed(principal, v4::ALGORITHM, "POST", Some(scope.time))).ok_or_else(mismatch)
    } else if field("signature").or(field("awsaccesskeyid")).or(field("policy")).is_some() {
        let (policy, signature) = (required("policy")?, required("signature")?);
        let principal = Principal::find(identity, required("awsaccesskeyid")?, field(TOKEN)).await?;
        let matches = same_signature(&v2::sign(&principal.credential, policy.as_bytes()), signature);
        matches.then(|| Caller::signed(principal, v2::ALGORITHM, "POST", None)).ok_or_else(mismatch)
    } else {
        Ok(Caller(None))
    }
}

/// Checks the SigV4 `Authorization` header of a request to another API, whose body has been read, and returns its key.
/// The signature must cover the body. An error's status is below 500 if the credentials are at fault.
pub async fn verify_signature(identity: &Identity, parts: &Parts, body: &[u8]) -> Result<AccessKey> {
    let claim = v4::Claim::from_header(parts)?;
    let credential = find_credential(identity, claim.access_key).await?;
    let actual = hex::encode(Sha256::digest(body));
    let is_unsigned = body.is_empty() && header(parts, CONTENT_SHA256) == Some(UNSIGNED_PAYLOAD);
    let query = Query::parse(parts)?;
    // A presigned S3 URL, recast as a header, would have the same canonical request.
    if query.get("X-Amz-Algorithm").is_some() {
        return Err(S3Error::access_denied());
    }
    claim.verify(&credential, parts, &query, if is_unsigned { UNSIGNED_PAYLOAD } else { &actual })?;
    Ok(credential.key)
}

/// Runs every verifier on a request, against a secret that its sender cannot know.
#[cfg(any(test, fuzzing))]
pub(super) fn is_signed_with_unknown_secret(request: &Request) -> bool {
    let (id, user) = (String::new(), String::new());
    let key = AccessKey { id, user, admin: false, buckets: Vec::new(), read_only: false, created: Timestamp(0) };
    let credential = Credential { key, secret: tomos_chunkstore::Secret::new("unknown") };
    let verifies =
        |claim: v4::Claim<'_>| claim.verify(&credential, &request.parts, &request.query, UNSIGNED_PAYLOAD).is_ok();
    v4::Claim::from_header(&request.parts).is_ok_and(verifies)
        || v4::Claim::from_query(&request.query).is_ok_and(verifies)
        || v2::Claim::read(request).is_ok_and(|claim| claim.verify(&credential, request).is_ok())
}
