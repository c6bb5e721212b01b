//! What each operation does, a family to a file. Handlers translate between HTTP and the object layer.

pub(super) mod access;
pub(super) mod acl;
pub(super) mod buckets;
pub(super) mod cause;
pub(super) mod copy;
pub(super) mod cors;
pub(super) mod delete;
pub(super) mod encryption;
pub(super) mod form;
mod form_policy;
pub(super) mod get;
pub(super) mod lifecycle;
pub(super) mod list;
pub(super) mod lock;
pub(super) mod metadata;
pub(super) mod multipart;
mod new_object;
pub(super) mod notification;
pub(super) mod put;
pub(super) mod replication;
mod rules;
mod sink;
pub(super) mod tagging;
pub(super) mod unset;
pub(super) mod website;

use super::Result;
use super::authorize::Context;
use super::error::Code;
use super::payload::Payload;
use super::protocol::request::Request;
use super::protocol::response::{self, Response};
use crate::objects::Objects;
use crate::objects::version::Attributes;

/// Reads what a request would copy or set, before it is authorised, since a policy may ask about that.
pub(super) async fn read_intent(objects: &Objects, request: &mut Request, payload: &mut Payload) -> Result<()> {
    if matches!(request.operation, "CopyObject" | "UploadPartCopy") {
        request.copy_source = Some(copy::source_of(objects, request).await?);
    }
    match request.operation {
        "PutObject" | "CopyObject" | "CreateMultipartUpload" => {
            encryption::resolve_key_name(objects, request).await?;
            (request.new_tags, request.new_lock) = (tagging::from_header(request)?, lock::from_headers(request)?);
        }
        "PutObjectTagging" => request.new_tags = payload.xml("Tagging", tagging::read_for_object).await?,
        "PutObjectRetention" => request.new_lock.retention = payload.xml("Retention", lock::read_retention).await?,
        "PutObjectLegalHold" => {
            request.new_lock.legal_hold = Some(payload.xml("LegalHold", lock::read_legal_hold).await?)
        }
        _ => {}
    }
    Ok(())
}

/// Refuses what the first release could not read or enforce, while the store can still go back to it.
pub(super) async fn require_upgrade(objects: &Objects, what: &str) -> Result<()> {
    let refusal = || Code::NotImplemented.because(format!("{what} needs the store's format raised by `tomos upgrade`"));
    objects.is_upgraded().await?.then_some(()).ok_or_else(refusal)
}

/// Changes the attributes of the version that a request names.
async fn amend(cx: &Context<'_>, change: impl FnOnce(&mut Attributes)) -> Result<Response> {
    let (version, _) = cx.content()?;
    let mut attributes = version.attributes.clone();
    change(&mut attributes);
    cx.objects.amend(&cx.bucket, cx.key, version, attributes, &cause::maybe_replica(cx)?).await?;
    Ok(get::with_version_id(response::ok()?, cx, version))
}
