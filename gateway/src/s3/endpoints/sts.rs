//! STS: temporary credentials for the holder of a key. There are no roles, so a role's ARN is only echoed.

use std::time::Duration;

use http::Method;

use crate::identity::sessions::Session;
use crate::s3::auth::{CONTENT_SHA256, Caller, Principal};
use crate::s3::authorize::Call;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_FORM_BYTES, MAX_SESSION_POLICY_BYTES, SESSION_SECONDS};
use crate::s3::payload::Payload;
use crate::s3::policy::{Effect, Facts, Policy};
use crate::s3::protocol::encoding::{decode_pairs, parse_number};
use crate::s3::protocol::request::{Query, Request};
use crate::s3::protocol::response::Response;
use crate::s3::xml::Writer;
use crate::s3::{Result, S3Error};

const DEFAULT_SECONDS: u64 = 3600;
const MAX_NAME_BYTES: usize = 64;
/// Parameters that would narrow a session or guard it, in ways that are not built.
const NOT_BUILT: [&str; 3] = ["PolicyArns", "SerialNumber", "TokenCode"];

pub(in crate::s3) fn is_addressed(request: &Request) -> bool {
    request.parts.method == Method::POST && request.bucket.is_empty()
}

/// Reads the call's parameters, and names its operation.
pub(in crate::s3) async fn read(request: &mut Request, caller: &Caller, payload: &mut Payload) -> Result<Query> {
    // The action is in the body. If that were not signed, whoever saw a request or was given a presigned URL could
    // replace the body with one that asks for credentials.
    let covers_body = request.header(CONTENT_SHA256).is_none_or(|hash| hex::decode(hash).is_ok());
    if !caller.signed_headers_with_v4() || !covers_body {
        return Err(
            Code::AccessDenied.because("STS needs a SigV4 Authorization header whose signature covers the body")
        );
    }
    payload.prepare(request, None)?;
    let body = payload.document(MAX_FORM_BYTES).await?;
    let fields = str::from_utf8(&body).ok().and_then(decode_pairs);
    let mut fields = Query(fields.ok_or_else(|| Code::ValidationError.because("The body is not a URL-encoded form"))?);
    fields.0.extend_from_slice(&request.query.0);
    let action = fields.get("Action").unwrap_or_default();
    let known = ["AssumeRole", "GetCallerIdentity", "GetSessionToken"].into_iter().find(|name| *name == action);
    request.operation =
        known.ok_or_else(|| S3Error::not_implemented(format_args!("the STS or IAM action {action:?}")))?;
    Ok(fields)
}

fn arn_of(user: &str, session: Option<&Session>) -> String {
    match session {
        Some(session) => format!("arn:aws:sts:::assumed-role/{user}/{}", session.name),
        None => format!("arn:aws:iam:::user/{user}"),
    }
}

fn read_policy(text: &str) -> Result<String> {
    let malformed = |problem| Code::MalformedPolicyDocument.because(format!("The policy is refused: {problem}"));
    Policy::of_identity(text.to_owned()).map_err(malformed)?;
    let compact = serde_json::from_str::<serde_json::Value>(text).map_err(|it| malformed(it.to_string()))?.to_string();
    if compact.len() > MAX_SESSION_POLICY_BYTES {
        return Err(Code::PackedPolicyTooLarge.because(format!("The policy is over {MAX_SESSION_POLICY_BYTES} bytes")));
    }
    Ok(compact)
}

fn open_session(call: &Call<'_>, principal: &Principal, fields: &Query) -> Result<Session> {
    if principal.session.is_some() {
        return Err(Code::AccessDenied.because("A session cannot start another session"));
    }
    // Both actions give the same thing, so a deny of either binds both.
    let facts = Facts::of(call.request, call.caller);
    let is_denied = |action| principal.policy.as_ref().and_then(|it| it.evaluate(action, &facts)) == Some(Effect::Deny);
    if ["sts:AssumeRole", "sts:GetSessionToken"].into_iter().any(is_denied) {
        return Err(Code::AccessDenied.because("The user's policy forbids sessions"));
    }
    if let Some((name, _)) = fields.0.iter().find(|(name, _)| NOT_BUILT.iter().any(|it| name.starts_with(it))) {
        return Err(S3Error::not_implemented(name));
    }
    let seconds = fields.get("DurationSeconds").map_or(Some(DEFAULT_SECONDS), parse_number);
    let seconds = seconds.filter(|it| SESSION_SECONDS.contains(it)).ok_or_else(|| {
        let (least, most) = SESSION_SECONDS.into_inner();
        Code::ValidationError.because(format!("DurationSeconds must be from {least} to {most}"))
    })?;
    let name = fields.get("RoleSessionName").filter(|name| !name.is_empty()).unwrap_or("session");
    if name.len() > MAX_NAME_BYTES || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_+=,.@-".contains(c)) {
        let rule = format!("RoleSessionName has up to {MAX_NAME_BYTES} letters, digits and characters of _+=,.@-");
        return Err(Code::ValidationError.because(rule));
    }
    let policy = fields.get("Policy").map(read_policy).transpose()?;
    Ok(Session::new(&principal.credential, name.to_owned(), Duration::from_secs(seconds), policy))
}

pub(in crate::s3) fn answer(call: &Call<'_>, fields: &Query) -> Result<Response> {
    call.check_key_limits("", false)?;
    let principal = call.caller.principal().ok_or_else(S3Error::access_denied)?;
    let user = &principal.credential.key.user;
    let (root, result) = match call.request.operation {
        "AssumeRole" => ("AssumeRoleResponse", "AssumeRoleResult"),
        "GetSessionToken" => ("GetSessionTokenResponse", "GetSessionTokenResult"),
        _ => {
            let arn = arn_of(user, principal.session.as_deref());
            let mut xml = Writer::for_sts("GetCallerIdentityResponse");
            xml.group("GetCallerIdentityResult", |xml| xml.leaf("Arn", arn).leaf("UserId", user).leaf("Account", user));
            return Ok(xml.response());
        }
    };
    let session = open_session(call, principal, fields)?;
    let (secret, token) = session.issue(&principal.credential);
    let mut xml = Writer::for_sts(root);
    xml.group(result, |xml| {
        xml.group("Credentials", |xml| {
            xml.leaf("AccessKeyId", &session.id).leaf("SecretAccessKey", secret).leaf("SessionToken", token);
            xml.leaf("Expiration", session.expires)
        });
        xml.groups("AssumedRoleUser", (call.request.operation == "AssumeRole").then_some(()), |xml, ()| {
            xml.leaf("AssumedRoleId", format_args!("{}:{}", session.id, session.name));
            xml.leaf("Arn", arn_of(user, Some(&session)))
        })
    });
    Ok(xml.response())
}

/// An error in the shape that clients of STS read.
pub(in crate::s3) fn error_response(error: &S3Error, request_id: &str) -> Response {
    let mut xml = Writer::for_sts("ErrorResponse");
    xml.group("Error", |xml| {
        xml.leaf("Type", if error.status().is_server_error() { "Receiver" } else { "Sender" });
        match error.code {
            Code::InvalidAccessKeyId | Code::InvalidToken => xml.leaf("Code", "InvalidClientTokenId"),
            code => xml.leaf("Code", code),
        };
        xml.leaf("Message", error)
    });
    let mut response = xml.leaf("RequestId", request_id).response();
    *response.status_mut() = error.status();
    response
}
