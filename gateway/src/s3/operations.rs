//! Every operation: how it is addressed, what permission it needs, and what handles it.

use futures_util::future::BoxFuture;

use super::Result;
use super::authorize::Need::{
    BucketAcl, BucketOwner, BucketOwnerForVersion, Delete, EitherOwner, ObjectAcl, PerKey, PolicyOwner, Uploader,
};
use super::authorize::{Call, Context, Permission};
use super::handlers::{
    access, acl, buckets, copy, cors, delete, encryption, form, get, lifecycle, list, lock, multipart, notification,
    put, replication, tagging, unset, website,
};
use super::payload::Payload;
use super::protocol::response::Response;
use crate::objects::acl::Permission::{Read, ReadAcl, Write, WriteAcl};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Level {
    Service,
    Bucket,
    Object,
    /// An object, with `x-amz-copy-source`.
    Copy,
}

type Answer<'a> = BoxFuture<'a, Result<Response>>;

pub(super) enum Handler {
    /// For what concerns no bucket yet, or carries its credentials in its body. The handler says who may call it.
    Open(for<'a> fn(&'a Call<'a>, &'a mut Payload) -> Answer<'a>),
    Guarded(Permission, for<'a> fn(&'a Context<'a>, &'a mut Payload) -> Answer<'a>),
}

pub(super) struct Operation {
    pub(super) name: &'static str,
    pub(super) method: &'static str,
    pub(super) level: Level,
    /// The query parameter that selects it, if any.
    pub(super) subresource: &'static str,
    pub(super) handler: Handler,
}

impl Operation {
    pub(super) fn writes(&self) -> bool {
        !matches!(self.method, "GET" | "HEAD" | "OPTIONS")
    }
}

/// A row is: name, method, level, subresource, `[policy action, that for a given version; who may without a policy]`
/// or `[open]`, and the handler, with `(body)` if it reads one.
macro_rules! operations {
    (@body) => { _ };
    (@body $body:ident) => { $body };
    (@handler [open] $run:expr) => { Handler::Open($run) };
    (@handler [$action:ident; $need:expr] $run:expr) => { operations!(@handler [$action, $action; $need] $run) };
    (@handler [$action:ident, $for_version:ident; $need:expr] $run:expr) => {
        Handler::Guarded(
            Permission { action: stringify!($action), version_action: stringify!($for_version), need: $need },
            $run,
        )
    };
    ($($name:ident $method:ident $level:ident $query:literal $access:tt $($handler:ident)::+ $(($body:ident))?;)+) => {
        pub(super) static OPERATIONS: &[Operation] = &[$(Operation {
            name: stringify!($name),
            method: stringify!($method),
            level: Level::$level,
            subresource: $query,
            handler: operations!(@handler $access |cx, operations!(@body $($body)?)| {
                Box::pin($($handler)::+(cx $(, $body)?))
            }),
        }),+];
    };
}

operations! {
    GetObject GET Object "" [GetObject, GetObjectVersion; ObjectAcl(Read)] get::object;
    HeadObject HEAD Object "" [GetObject, GetObjectVersion; ObjectAcl(Read)] get::object;
    PutObject PUT Object "" [PutObject; BucketAcl(Write)] put::object(body);
    CopyObject PUT Copy "" [PutObject; BucketAcl(Write)] copy::object;
    DeleteObject DELETE Object "" [DeleteObject, DeleteObjectVersion; Delete] delete::one;
    DeleteObjects POST Bucket "delete" [DeleteObject; PerKey] delete::many(body);
    PostObject POST Bucket "" [open] form::upload(body);
    GetObjectAttributes GET Object "attributes" [GetObject, GetObjectVersion; ObjectAcl(Read)] get::attributes;

    CreateMultipartUpload POST Object "uploads" [PutObject; BucketAcl(Write)] multipart::create;
    UploadPart PUT Object "uploadId" [PutObject; BucketAcl(Write)] multipart::upload_part(body);
    UploadPartCopy PUT Copy "uploadId" [PutObject; BucketAcl(Write)] copy::part;
    CompleteMultipartUpload POST Object "uploadId" [PutObject; BucketAcl(Write)] multipart::complete(body);
    AbortMultipartUpload DELETE Object "uploadId" [AbortMultipartUpload; Uploader] multipart::abort;
    ListParts GET Object "uploadId" [ListMultipartUploadParts; Uploader] multipart::list_parts;

    ListObjects GET Bucket "" [ListBucket; BucketAcl(Read)] list::objects_v1;
    ListObjectsV2 GET Bucket "list-type" [ListBucket; BucketAcl(Read)] list::objects_v2;
    ListObjectVersions GET Bucket "versions" [ListBucketVersions; BucketAcl(Read)] list::versions;
    ListMultipartUploads GET Bucket "uploads" [ListBucketMultipartUploads; BucketAcl(Read)] list::uploads;

    ListBuckets GET Service "" [open] buckets::list;
    CreateBucket PUT Bucket "" [open] buckets::create(body);
    HeadBucket HEAD Bucket "" [ListBucket; BucketAcl(Read)] buckets::head;
    DeleteBucket DELETE Bucket "" [DeleteBucket; BucketOwner] buckets::delete;
    GetBucketLocation GET Bucket "location" [GetBucketLocation; BucketOwner] buckets::location;
    GetBucketVersioning GET Bucket "versioning" [GetBucketVersioning; BucketOwner] buckets::get_versioning;
    PutBucketVersioning PUT Bucket "versioning" [PutBucketVersioning; BucketOwner] buckets::put_versioning(body);

    GetBucketAcl GET Bucket "acl" [GetBucketAcl; BucketAcl(ReadAcl)] acl::get_for_bucket;
    PutBucketAcl PUT Bucket "acl" [PutBucketAcl; BucketAcl(WriteAcl)] acl::put_for_bucket(body);
    GetObjectAcl GET Object "acl" [GetObjectAcl, GetObjectVersionAcl; ObjectAcl(ReadAcl)] acl::get_for_object;
    PutObjectAcl PUT Object "acl" [PutObjectAcl, PutObjectVersionAcl; ObjectAcl(WriteAcl)] acl::put_for_object(body);

    GetBucketPolicy GET Bucket "policy" [GetBucketPolicy; PolicyOwner] access::get_policy;
    PutBucketPolicy PUT Bucket "policy" [PutBucketPolicy; PolicyOwner] access::put_policy(body);
    DeleteBucketPolicy DELETE Bucket "policy" [DeleteBucketPolicy; PolicyOwner] access::delete_policy;
    GetBucketPolicyStatus GET Bucket "policyStatus" [GetBucketPolicyStatus; BucketOwner] access::policy_status;
    GetPublicAccessBlock GET Bucket "publicAccessBlock" [GetBucketPublicAccessBlock; BucketOwner] access::get_block;
    PutPublicAccessBlock PUT Bucket "publicAccessBlock"
        [PutBucketPublicAccessBlock; BucketOwner] access::put_block(body);
    DeletePublicAccessBlock DELETE Bucket "publicAccessBlock"
        [PutBucketPublicAccessBlock; BucketOwner] access::delete_block;
    GetBucketOwnershipControls GET Bucket "ownershipControls"
        [GetBucketOwnershipControls; BucketOwner] access::get_ownership;
    PutBucketOwnershipControls PUT Bucket "ownershipControls"
        [PutBucketOwnershipControls; BucketOwner] access::put_ownership(body);
    DeleteBucketOwnershipControls DELETE Bucket "ownershipControls"
        [PutBucketOwnershipControls; BucketOwner] access::delete_ownership;

    GetBucketTagging GET Bucket "tagging" [GetBucketTagging; BucketOwner] tagging::get_for_bucket;
    PutBucketTagging PUT Bucket "tagging" [PutBucketTagging; BucketOwner] tagging::put_for_bucket(body);
    DeleteBucketTagging DELETE Bucket "tagging" [PutBucketTagging; BucketOwner] tagging::delete_for_bucket;
    GetObjectTagging GET Object "tagging"
        [GetObjectTagging, GetObjectVersionTagging; EitherOwner] tagging::get_for_object;
    PutObjectTagging PUT Object "tagging"
        [PutObjectTagging, PutObjectVersionTagging; EitherOwner] tagging::put_for_object;
    DeleteObjectTagging DELETE Object "tagging"
        [DeleteObjectTagging, DeleteObjectVersionTagging; EitherOwner] tagging::delete_for_object;

    GetObjectLockConfiguration GET Bucket "object-lock"
        [GetBucketObjectLockConfiguration; BucketOwner] lock::get_settings;
    PutObjectLockConfiguration PUT Bucket "object-lock"
        [PutBucketObjectLockConfiguration; BucketOwner] lock::put_settings(body);
    GetObjectRetention GET Object "retention" [GetObjectRetention; BucketOwnerForVersion] lock::get_retention;
    PutObjectRetention PUT Object "retention" [PutObjectRetention; BucketOwnerForVersion] lock::put_retention;
    GetObjectLegalHold GET Object "legal-hold" [GetObjectLegalHold; BucketOwnerForVersion] lock::get_legal_hold;
    PutObjectLegalHold PUT Object "legal-hold" [PutObjectLegalHold; BucketOwnerForVersion] lock::put_legal_hold;

    GetBucketLifecycleConfiguration GET Bucket "lifecycle" [GetLifecycleConfiguration; BucketOwner] lifecycle::get;
    PutBucketLifecycleConfiguration PUT Bucket "lifecycle"
        [PutLifecycleConfiguration; BucketOwner] lifecycle::put(body);
    DeleteBucketLifecycle DELETE Bucket "lifecycle" [PutLifecycleConfiguration; BucketOwner] lifecycle::delete;

    GetBucketEncryption GET Bucket "encryption" [GetEncryptionConfiguration; BucketOwner] encryption::get;
    PutBucketEncryption PUT Bucket "encryption" [PutEncryptionConfiguration; BucketOwner] encryption::put(body);
    DeleteBucketEncryption DELETE Bucket "encryption" [PutEncryptionConfiguration; BucketOwner] encryption::delete;

    GetBucketCors GET Bucket "cors" [GetBucketCORS; BucketOwner] cors::get;
    PutBucketCors PUT Bucket "cors" [PutBucketCORS; BucketOwner] cors::put(body);
    DeleteBucketCors DELETE Bucket "cors" [PutBucketCORS; BucketOwner] cors::delete;
    Preflight OPTIONS Bucket "" [open] cors::preflight;

    GetBucketWebsite GET Bucket "website" [GetBucketWebsite; BucketOwner] website::get;
    PutBucketWebsite PUT Bucket "website" [PutBucketWebsite; BucketOwner] website::put(body);
    DeleteBucketWebsite DELETE Bucket "website" [DeleteBucketWebsite; BucketOwner] website::delete;

    GetBucketNotificationConfiguration GET Bucket "notification" [GetBucketNotification; BucketOwner] notification::get;
    PutBucketNotificationConfiguration PUT Bucket "notification"
        [PutBucketNotification; BucketOwner] notification::put(body);

    GetBucketReplication GET Bucket "replication" [GetReplicationConfiguration; BucketOwner] replication::get;
    PutBucketReplication PUT Bucket "replication" [PutReplicationConfiguration; BucketOwner] replication::put(body);
    DeleteBucketReplication DELETE Bucket "replication" [PutReplicationConfiguration; BucketOwner] replication::delete;

    GetBucketAbac GET Bucket "abac" [GetBucketAbac; BucketOwner] unset::get;
    PutBucketAbac PUT Bucket "abac" [PutBucketAbac; BucketOwner] unset::put(body);
    GetBucketAccelerateConfiguration GET Bucket "accelerate" [GetAccelerateConfiguration; BucketOwner] unset::get;
    PutBucketAccelerateConfiguration PUT Bucket "accelerate" [PutAccelerateConfiguration; BucketOwner] unset::put(body);
    GetBucketDefaultStorageClass GET Bucket "default-storage-class"
        [GetBucketDefaultStorageClass; BucketOwner] unset::get;
    PutBucketDefaultStorageClass PUT Bucket "default-storage-class"
        [PutBucketDefaultStorageClass; BucketOwner] unset::put(body);
    GetBucketLogging GET Bucket "logging" [GetBucketLogging; BucketOwner] unset::get;
    PutBucketLogging PUT Bucket "logging" [PutBucketLogging; BucketOwner] unset::put(body);

    GetBucketRequestPayment GET Bucket "requestPayment" [GetBucketRequestPayment; BucketOwner] unset::get;
    PutBucketRequestPayment PUT Bucket "requestPayment" [PutBucketRequestPayment; BucketOwner] unset::put(body);

    GetBucketAnalyticsConfiguration GET Bucket "analytics" [GetAnalyticsConfiguration; BucketOwner] unset::get;
    GetBucketIntelligentTieringConfiguration GET Bucket "intelligent-tiering"
        [GetIntelligentTieringConfiguration; BucketOwner] unset::get;
    GetBucketInventoryConfiguration GET Bucket "inventory" [GetInventoryConfiguration; BucketOwner] unset::get;
    GetBucketMetricsConfiguration GET Bucket "metrics" [GetMetricsConfiguration; BucketOwner] unset::get;
    GetBucketMetadataConfiguration GET Bucket "metadataConfiguration"
        [GetBucketMetadataTableConfiguration; BucketOwner] unset::get;
    GetBucketMetadataTableConfiguration GET Bucket "metadataTable"
        [GetBucketMetadataTableConfiguration; BucketOwner] unset::get;
}
