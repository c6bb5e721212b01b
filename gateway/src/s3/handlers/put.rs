//! PutObject.

use super::{cause, encryption, metadata, new_object, sink};
use crate::s3::Result;
use crate::s3::authorize::Context;
use crate::s3::payload::Payload;
use crate::s3::protocol::checksums;
use crate::s3::protocol::response::{self, Response};

pub(in crate::s3) async fn object(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let attributes = new_object::attributes(cx, metadata::from_request(cx.request)?).await?;
    let (cipher, condition) = (encryption::for_new_object(cx).await?, new_object::condition_that_holds(cx).await?);
    let algorithm = payload.claimed_algorithm().or(checksums::requested(cx.request)?);
    let cause = cause::maybe_replica(cx)?;
    let written = sink::receive(cx, payload, cipher, algorithm).await?;
    let version = cx.objects.put(&cx.bucket, cx.key, &written, &attributes, &condition, &cause).await?;
    Ok(new_object::with_content_headers(cx, &version, &written, response::ok()?).await)
}
