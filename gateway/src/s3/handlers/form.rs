//! PostObject: an upload from a browser's form. Its fields become the headers of an equivalent PUT, which is
//! authorised as any other; the file itself is streamed.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::stream;
use http::{HeaderName, HeaderValue, StatusCode};
use multer::{Field, Multipart};

use super::form_policy::{self, Fields};
use super::metadata::{self, CONTENT_HEADERS};
use super::sink::{self, Sink};
use super::{cause, encryption, lock, new_object, tagging};
use crate::objects::acl::Permission::Write;
use crate::objects::version::Version;
use crate::objects::write::WriteCondition;
use crate::s3::authorize::{Call, Context, Need, Permission};
use crate::s3::error::Code;
use crate::s3::limits::{CONNECTION_BUFFER_BYTES, MAX_FORM_BYTES, MAX_KEY_BYTES};
use crate::s3::payload::Payload;
use crate::s3::protocol::checksums;
use crate::s3::protocol::encoding::{encode_base64, encode_component};
use crate::s3::protocol::request::{Request, check_key};
use crate::s3::protocol::response::{Response, SetHeader};
use crate::s3::xml::{Element, Writer};
use crate::s3::{Result, S3Error, auth};

const PERMISSION: Permission =
    Permission { action: "PutObject", version_action: "PutObject", need: Need::BucketAcl(Write) };
/// The parser holds what it cannot yet place, so this much may come before the file starts.
const MAX_BYTES_BEFORE_FILE: usize = MAX_FORM_BYTES + 8 * CONNECTION_BUFFER_BYTES;

/// A form does not say how long its file is, so the quota is checked each time this much more has come.
const QUOTA_STEP_BYTES: u64 = 4 << 20;

/// The error for fields that are too large.
fn too_large() -> S3Error {
    Code::MaxPostPreDataLengthExceededError.because(format!("The fields may have at most {MAX_FORM_BYTES} bytes"))
}

fn malformed(error: multer::Error) -> S3Error {
    let other = Code::MalformedPOSTRequest.because("The body is not well-formed multipart/form-data");
    match error {
        multer::Error::StreamReadFailed(cause) => cause.downcast().map_or(other, |own| *own),
        _ => other,
    }
}

/// The fields up to the file, and the file. As on Amazon, whatever follows it is ignored.
async fn read_fields<'r>(form: &mut Multipart<'r>) -> Result<(Fields, Field<'r>)> {
    let (mut fields, mut bytes) = (Fields::new(), 0);
    while let Some(field) = form.next_field().await.map_err(malformed)? {
        let name = field.name().unwrap_or_default().to_ascii_lowercase();
        if name == "file" {
            return Ok((fields, field));
        }
        let value = String::from_utf8(field.bytes().await.map_err(malformed)?.into());
        let value = value.map_err(|_| Code::InvalidArgument.because("A field of the form is not UTF-8"))?;
        bytes += name.len() + value.len();
        if bytes > MAX_FORM_BYTES {
            return Err(too_large());
        }
        if fields.insert(name, value).is_some() {
            return Err(Code::InvalidArgument.because("A field appears twice in the form"));
        }
    }
    Err(Code::InvalidArgument.because("The form needs a field named file"))
}

/// The PUT whose key and headers are the form's fields.
fn as_put(post: &Request, fields: &Fields) -> Result<Request> {
    let mut request = post.clone();
    request.key = fields.get("key").cloned().unwrap_or_default();
    request.query.0.clear();
    request.parts.headers.clear();
    for name in ["host", "referer", "user-agent"] {
        post.header(name).into_iter().for_each(|value| request.parts.headers.set(name, value));
    }
    for (name, value) in fields {
        let name = if name == "acl" { "x-amz-acl" } else { name };
        if name.starts_with("x-amz-") || name == "content-md5" || CONTENT_HEADERS.contains(&name) {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) =
                header.ok_or_else(|| Code::InvalidArgument.because("A field is not valid as a header"))?;
            request.parts.headers.try_insert(name, value).map_err(|_| too_large())?;
        }
    }
    request.screen_headers()?;
    request.new_lock = lock::from_headers(&request)?;
    request.new_tags = match fields.get("tagging") {
        Some(xml) => tagging::read_for_object(&Element::parse(xml.as_bytes(), "Tagging")?)?,
        None => tagging::from_header(&request)?,
    };
    Ok(request)
}

/// Puts the last part of the file's path in place of `${filename}` in the key.
fn expand_key(fields: &mut Fields, path: &str) -> Result<()> {
    let file_name = path.rsplit(['/', '\\']).next().unwrap_or_default();
    let key = fields.get_mut("key").ok_or_else(|| Code::InvalidArgument.because("The form needs a field named key"))?;
    // Both lengths are bounded first, since the key may name the file many times. A name that is cut is still too long.
    check_key(key)?;
    *key = key.replace("${filename}", &file_name[..file_name.floor_char_boundary(MAX_KEY_BYTES + 4)]);
    check_key(key)
}

/// Writes the file to the sink, and fails unless its size is among those that the form's policy allows.
async fn receive_file(
    cx: &Context<'_>,
    mut file: Field<'_>,
    sink: &mut Sink,
    sizes: RangeInclusive<u64>,
) -> Result<()> {
    let mut size = 0;
    while let Some(piece) = file.chunk().await.map_err(malformed)? {
        size += piece.len() as u64;
        if size > *sizes.end() {
            let error = Code::EntityTooLarge.because("The file is larger than the policy allows");
            return Err(error.with("ProposedSize", size).with("MaxSizeAllowed", sizes.end()));
        }
        if size % QUOTA_STEP_BYTES < piece.len() as u64 {
            sink::check_quota(cx, size).await?;
        }
        sink.write(&piece).await?;
    }
    if size < *sizes.start() {
        let error = Code::EntityTooSmall.because("The file is smaller than the policy allows");
        return Err(error.with("ProposedSize", size).with("MinSizeAllowed", sizes.start()));
    }
    Ok(())
}

pub(in crate::s3) async fn upload(call: &Call<'_>, payload: &mut Payload) -> Result<Response> {
    let boundary =
        multer::parse_boundary(call.request.header("content-type").unwrap_or_default()).map_err(malformed)?;
    let is_authorized = &AtomicBool::new(false);
    let pieces = stream::try_unfold((&mut *payload, 0), move |(payload, bytes)| async move {
        // The parser takes all that is ready, so it is made to pause after each piece.
        tokio::task::yield_now().await;
        if is_authorized.load(Relaxed) {
            payload.mark_known();
        } else if bytes > MAX_BYTES_BEFORE_FILE {
            return Err(too_large());
        }
        let Some(piece) = payload.next().await? else { return Ok(None) };
        let bytes = bytes + piece.len();
        Ok(Some((piece, (payload, bytes))))
    });
    let mut form = Multipart::new(pieces, boundary);
    let (mut fields, file) = read_fields(&mut form).await?;

    expand_key(&mut fields, file.file_name().unwrap_or_default())?;
    fields.insert("bucket".to_owned(), call.request.bucket.clone());

    let signer = auth::authenticate_form(call.identity, |name| fields.get(name).map(String::as_str)).await?;
    let sizes = form_policy::enforce(&fields)?;
    let mut request = as_put(call.request, &fields)?;
    encryption::resolve_key_name(call.objects, &mut request).await?;
    let caller = if signer.key().is_some() { &signer } else { call.caller };
    request.note_caller(caller);
    let cx = Context::authorize(Call { request: &request, caller, ..*call }, &PERMISSION, true).await?;
    is_authorized.store(true, Relaxed);
    let attributes = new_object::attributes(&cx, metadata::from_request(&request)?).await?;
    let claimed = checksums::sent(&request)?;
    let algorithm = claimed.as_ref().map(|(algorithm, _)| *algorithm).or(checksums::requested(&request)?);

    let mut sink = Sink::new(&cx, encryption::for_new_object(&cx).await?, None, algorithm).await?;
    receive_file(&cx, file, &mut sink, sizes).await?;
    drop(form);
    // The body's length and hash are verified only at its end.
    while payload.next().await?.is_some() {}
    let written = sink.finish().await?;
    let is_intact = claimed.is_none_or(|(_, text)| written.checksum.as_ref().is_some_and(|own| own.matches(&text)))
        && request.header("content-md5").is_none_or(|md5| md5 == encode_base64(written.md5));
    if !is_intact {
        return Err(Code::BadDigest.because("The file does not match its checksum"));
    }
    let version = cx
        .objects
        .put(&cx.bucket, cx.key, &written, &attributes, &WriteCondition::default(), &cause::plain(&cx))
        .await?;
    Ok(new_object::with_content_headers(&cx, &version, &written, success(&request, &fields, &version)).await)
}

fn success(request: &Request, fields: &Fields, version: &Version) -> Response {
    let etag = version.content.as_ref().map(|content| content.etag()).unwrap_or_default();
    let redirect = fields.get("success_action_redirect").or(fields.get("redirect"));
    let redirect = redirect.filter(|url| url.starts_with("http") && url.parse::<http::Uri>().is_ok());
    let (mut location, mut response) = (request.object_url(), Response::default());
    *response.status_mut() = match (redirect, fields.get("success_action_status").map(String::as_str)) {
        (Some(url), _) => {
            let (joint, key) = (if url.contains('?') { '&' } else { '?' }, encode_component(&request.key));
            location = format!("{url}{joint}bucket={}&key={key}&etag=%22{etag}%22", request.bucket);
            StatusCode::SEE_OTHER
        }
        (None, Some("201")) => {
            let mut xml = Writer::without_namespace("PostResponse");
            response = xml
                .leaf("Location", &location)
                .leaf("Bucket", &request.bucket)
                .leaf("Key", &request.key)
                .etag(&etag)
                .response();
            StatusCode::CREATED
        }
        (None, Some("200")) => StatusCode::OK,
        (None, _) => StatusCode::NO_CONTENT,
    };
    response.headers_mut().set("location", location);
    response
}
