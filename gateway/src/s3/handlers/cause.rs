//! The cause of a change to an object, from which the outbox makes its events and decides what to replicate.

use crate::objects::acl::Permission::Write;
use crate::objects::outbox::Cause;
use crate::objects::outbox::notification::EventKind;
use crate::objects::version::VersionId;
use crate::s3::Result;
use crate::s3::authorize::{Context, Need};

/// Says that a write is a replica, and of which version. Other stores pass it over.
pub(crate) const REPLICA_HEADER: &str = "x-tomos-replica-of";

/// The request as the cause of a change that is never a replica.
pub(super) fn plain(cx: &Context<'_>) -> Cause {
    let kind = match cx.request.operation {
        "PutObject" => Some(EventKind::Put),
        "PostObject" => Some(EventKind::Post),
        "CopyObject" => Some(EventKind::Copy),
        "CompleteMultipartUpload" => Some(EventKind::Completed),
        "DeleteObject" | "DeleteObjects" => Some(EventKind::Deleted),
        "PutObjectTagging" => Some(EventKind::TagsPut),
        "DeleteObjectTagging" => Some(EventKind::TagsDeleted),
        "PutObjectAcl" => Some(EventKind::AclPut),
        "PutObjectRetention" => Some(EventKind::RetentionPut),
        _ => None,
    };
    let (user, request_id) = (cx.caller.user().unwrap_or("Anonymous").to_owned(), cx.request.id.clone());
    Cause { kind, user, address: Some(cx.request.peer.address), request_id, replica: None }
}

/// The same for a change that another store's replication may have sent. A replica is not replicated further, so
/// marking a change as one needs a permission of its own.
pub(super) fn maybe_replica(cx: &Context<'_>) -> Result<Cause> {
    let replica = match cx.request.header(REPLICA_HEADER) {
        Some(id) => Some(VersionId::parse(id).unwrap_or(VersionId::Null)),
        // As MinIO sends it.
        None => cx.request.header_is("x-amz-replication-status", "REPLICA").then_some(VersionId::Null),
    };
    // A presigned URL does not cover these headers, and the first release could not read the mark.
    let replica = replica
        .filter(|_| cx.caller.signed_headers_with_v4() && cx.objects.blobs().level() > tomos_chunkstore::Level::FIRST);
    if replica.is_some() {
        let action = match cx.request.operation {
            "DeleteObject" => "ReplicateDelete",
            "PutObjectTagging" | "DeleteObjectTagging" => "ReplicateTags",
            _ => "ReplicateObject",
        };
        cx.require(action, Need::BucketAcl(Write))?;
    }
    Ok(Cause { replica, ..plain(cx) })
}
