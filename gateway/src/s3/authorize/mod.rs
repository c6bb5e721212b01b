//! Deciding whether a caller may do something.
//!
//! A key's own limits come first, and then `decision` evaluates each action that the request needs. An administrator
//! counts as the owner of every bucket and object.
//!
//! - A handler gets a [`Context`] only after the permission in its row of `operations` has been checked. The exception
//!   is [`Need::PerKey`], whose handler must ask about each key itself.
//! - The context holds the bucket and the version that the decision was made on. A handler reads that version, and not
//!   a fresh one, whose ACL or tags may differ.
//! - Whatever else a request does, such as setting tags or bypassing a lock, the handler asks for with
//!   [`Context::require`] or [`Context::may`].
//! - That a key is absent is told only to a caller who may know it.

pub(super) mod decision;

use std::ops::Deref;
use std::sync::Arc;

use super::auth::Caller;
use super::error::Code;
use super::handlers::buckets::region;
use super::policy::{Effect, Facts, Policy};
use super::protocol::encoding::format_http_date;
use super::protocol::request::{CopySource, Request, check_version_id};
use super::{Result, S3Error};
use crate::identity::Identity;
use crate::objects::acl::Permission::{Read, Write};
use crate::objects::bucket::Bucket;
use crate::objects::encryption::Encryption;
use crate::objects::grants::Grants;
use crate::objects::multipart::{Upload, UploadId};
use crate::objects::version::{Content, Version, VersionId};
use crate::objects::{Access, ObjectError, Objects, acl};

/// What an operation needs: a policy that allows its action, or else `need`.
pub(super) struct Permission {
    pub(super) action: &'static str,
    /// The action when the request names a version.
    pub(super) version_action: &'static str,
    pub(super) need: Need,
}

pub(super) const READING: Permission =
    Permission { action: "GetObject", version_action: "GetObjectVersion", need: Need::ObjectAcl(Read) };

/// Who may act when no policy speaks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    BucketOwner,
    /// The bucket's owner, to whom the bucket's policy does not apply here, so that it cannot lock the owner out.
    PolicyOwner,
    BucketAcl(acl::Permission),
    /// Whoever may write to the bucket, but only its owner for a given version.
    Delete,
    /// The bucket's owner, and whoever began the upload.
    Uploader,
    /// The handler authorises each key in the body.
    PerKey,
    /// This and those below concern a version that exists.
    ObjectAcl(acl::Permission),
    /// The owner of the object or of the bucket.
    EitherOwner,
    /// The bucket's owner.
    BucketOwnerForVersion,
}

impl Need {
    fn concerns_a_version(self) -> bool {
        matches!(self, Need::ObjectAcl(_) | Need::EitherOwner | Need::BucketOwnerForVersion)
    }
}

/// An authenticated request.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub(super) objects: &'a Objects,
    pub(super) identity: &'a Identity,
    pub(super) request: &'a Request,
    pub(super) caller: &'a Caller,
}

/// A call that has been authorised, with what it was authorised against.
pub(super) struct Context<'a> {
    call: Call<'a>,
    pub(super) bucket: Bucket,
    pub(super) key: &'a str,
    pub(super) version_id: Option<&'a VersionId>,
    version: Option<Version>,
    /// For a part or a completion that a policy will judge, the upload that it belongs to.
    continued_upload: Option<Box<Upload>>,
    /// The entity tags that this key's object must have.
    if_match: Option<&'a str>,
    pub(super) policy: Option<Arc<Policy>>,
    /// What the caller has been granted in this bucket.
    pub(super) grant: Option<Access>,
}

impl<'a> Deref for Context<'a> {
    type Target = Call<'a>;

    fn deref(&self) -> &Call<'a> {
        &self.call
    }
}

impl Call<'_> {
    pub(super) fn check_key_limits(&self, bucket: &str, writes: bool) -> Result<()> {
        match self.caller.key() {
            Some(key) if key.is_monitor() => Err(Code::AccessDenied.because("This access key is for monitoring only")),
            Some(key) if writes && key.read_only => Err(Code::AccessDenied.because("This access key may only read")),
            Some(key) if !bucket.is_empty() && !key.reaches(bucket) => {
                Err(Code::AccessDenied.because("This access key is limited to other buckets"))
            }
            _ => Ok(()),
        }
    }
}

impl<'a> Context<'a> {
    pub(super) async fn authorize(call: Call<'a>, permission: &Permission, writes: bool) -> Result<Self> {
        let Request { bucket, key, .. } = call.request;
        call.check_key_limits(bucket, writes)?;
        let (id, if_match) = (call.request.version_id.as_ref(), call.request.applied("if-match"));
        let id = id.filter(|_| permission.need == Need::Delete || permission.need.concerns_a_version());
        Context::open(call, (bucket, key, id), if_match, permission, "x-amz-expected-bucket-owner").await
    }

    /// Authorises the reading of a copy's source.
    pub(super) async fn authorize_copy_source(call: Call<'a>, source: &'a CopySource) -> Result<Self> {
        let (CopySource { bucket, key, version }, if_match) =
            (source, call.request.header("x-amz-copy-source-if-match"));
        call.check_key_limits(bucket, false)?;
        Context::open(call, (bucket, key, version.as_ref()), if_match, &READING, "x-amz-source-expected-bucket-owner")
            .await
    }

    async fn open(
        call: Call<'a>,
        (bucket, key, version_id): (&str, &'a str, Option<&'a VersionId>),
        if_match: Option<&'a str>,
        permission: &Permission,
        owner_header: &str,
    ) -> Result<Self> {
        let need = permission.need;
        let needs_version = need.concerns_a_version();
        let (bucket, version) = match needs_version {
            true => call.objects.lookup(bucket, key, version_id).await?,
            false => (call.objects.bucket(bucket).await?, None),
        };
        check_version_id(&bucket, version_id)?;
        if call.request.header(owner_header).is_some_and(|expected| expected != bucket.owner()) {
            return Err(Code::AccessDenied.because("The bucket does not have the expected owner"));
        }
        let mut context = Context {
            call,
            bucket,
            key,
            version_id,
            version,
            continued_upload: None,
            if_match,
            policy: None,
            grant: None,
        };
        context.load_policy_and_grant(need).await?;
        let action = if version_id.is_some() { permission.version_action } else { permission.action };
        if needs_version && context.content().is_err() {
            return Err(context.explain_absence(action));
        }
        let allowed_by_acl = match need {
            // A policy may allow some keys and not others. With none, a caller who may delete no key is refused now.
            Need::PerKey if context.has_policies() => return Ok(context),
            Need::Uploader if !context.acl_allows(need, version_id) => match context.upload().await {
                Ok(upload) => call.caller.user() == Some(&upload.initiator),
                // A writer whose own upload has ended is told so.
                Err(error) if error.code == Code::NoSuchUpload => context.acl_allows(Need::BucketAcl(Write), None),
                Err(error) => return Err(error),
            },
            _ => context.acl_allows(need, version_id),
        };
        let continues_upload =
            context.has_policies() && action == "PutObject" && call.request.query.get("uploadId").is_some();
        if continues_upload && let Ok(id) = context.upload_id() {
            context.continued_upload = call.objects.upload(&context.bucket, key, id).await?.map(Box::new);
        }
        if context.decide(action, &context.facts(), allowed_by_acl) {
            return Ok(context);
        }
        // SDKs ask for a bucket's region without credentials.
        Err(S3Error::access_denied().with_header("x-amz-bucket-region", region(&context.bucket)))
    }

    async fn load_policy_and_grant(&mut self, need: Need) -> Result<()> {
        let is_owner = self.owns_bucket();
        if need != Need::PolicyOwner || !is_owner {
            self.policy = self.call.objects.setting(&self.bucket).await?;
        }
        if let Some(user) = self.call.caller.user().filter(|_| !is_owner) {
            let grants = self.call.objects.setting::<Grants>(&self.bucket).await?;
            self.grant = grants.and_then(|grants| grants.0.get(user).copied());
        }
        Ok(())
    }

    /// The error for a version that is absent or a delete marker. It is `AccessDenied` unless the caller may list the
    /// bucket, or visits a website whose policy would let it read the page.
    fn explain_absence(&self, action: &str) -> S3Error {
        let listing = Facts { key: "", prefix: Some(self.key), ..self.facts() };
        let may_list = self.decide("ListBucket", &listing, self.acl_allows(Need::BucketAcl(Read), None));
        let may_know = may_list || (self.request.is_website && self.decide(action, &self.facts(), false));
        let is_denied_by_policy = !self.decide(action, &self.facts(), true);
        if is_denied_by_policy || !may_know {
            return S3Error::access_denied();
        }
        let error = match (self.version_id, &self.version) {
            (None, _) => ObjectError::NoSuchKey.into(),
            (Some(_), None) => ObjectError::NoSuchVersion.into(),
            (Some(_), Some(marker)) => Code::MethodNotAllowed
                .because("The specified version is a delete marker")
                .with("ResourceType", "DeleteMarker")
                .with_header("last-modified", format_http_date(marker.modified)),
        };
        match &self.version {
            Some(marker) => error
                .with_header("x-amz-delete-marker", "true")
                .with_header("x-amz-version-id", marker.id().to_string()),
            None => error,
        }
    }

    /// A part or a completion has the tags, lock and headers that its upload began with, whatever it sends itself.
    fn facts(&self) -> Facts<'_> {
        let upload = self.continued_upload.as_deref();
        Facts {
            request: self.request,
            caller: self.caller,
            bucket: &self.bucket.name,
            key: self.key,
            version_id: self.version_id,
            existing_tags: self.version.as_ref().map_or(&[], |version| &version.attributes.tags),
            if_match: self.if_match,
            prefix: self.request.query.get("prefix").filter(|_| self.request.operation.starts_with("List")),
            new_tags: upload.map_or(&self.request.new_tags[..], |upload| &upload.attributes.tags),
            new_lock: upload.map_or(self.request.new_lock, |upload| upload.attributes.lock),
            creation_headers: upload.map(|upload| &upload.terms[..]),
        }
    }

    fn has_policies(&self) -> bool {
        self.policy.is_some() || self.caller.has_policy()
    }

    /// Whether what the caller uploads belongs to the bucket's owner. It does if the caller is an administrator, or is
    /// let in by a grant or by its own policy. So the owner can read it, and the caller keeps no right to it once its
    /// access is revoked.
    pub(super) fn acts_for_owner(&self) -> bool {
        let by_policy = |user| {
            let policy = self.caller.principal().and_then(|it| it.policy.as_ref());
            policy.is_some_and(|it| {
                it.may_allow_in(&self.bucket.name, user)
                    || it.evaluate("PutObject", &self.facts()) == Some(Effect::Allow)
            })
        };
        self.caller.is_admin() || self.grant.is_some() || self.caller.user().is_some_and(by_policy)
    }

    pub(super) fn owns_bucket(&self) -> bool {
        self.caller.is_admin() || self.caller.user() == Some(self.bucket.owner())
    }

    /// Whether ownership or an ACL gives the caller what is needed. Policies and grants are not consulted.
    fn acl_allows(&self, need: Need, version_id: Option<&VersionId>) -> bool {
        let (user, bucket) = (self.caller.user(), &self.bucket);
        let grants = |acl: &acl::Acl, wanted| {
            !bucket.ignores_acls() && acl.allows(user, wanted, bucket.blocks().ignore_public_acls)
        };
        let object = self.version.as_ref().map(|version| &version.attributes.acl);
        let owns_object = self.caller.is_admin() || object.is_some_and(|acl| user == Some(bucket.owner_of(acl)));
        match need {
            Need::BucketOwner | Need::PolicyOwner | Need::BucketOwnerForVersion | Need::Uploader => self.owns_bucket(),
            Need::Delete if version_id.is_some() => self.owns_bucket(),
            Need::Delete | Need::PerKey => self.acl_allows(Need::BucketAcl(Write), None),
            Need::BucketAcl(wanted) => self.owns_bucket() || grants(&bucket.acl, wanted),
            Need::ObjectAcl(wanted) => owns_object || object.is_some_and(|acl| grants(acl, wanted)),
            Need::EitherOwner => self.owns_bucket() || owns_object,
        }
    }

    /// Whether the caller may also do `action` to this request's key.
    pub(super) fn may(&self, action: &str, need: Need) -> bool {
        self.may_at(self.key, self.version_id, action, need)
    }

    pub(super) fn may_at(&self, key: &str, version_id: Option<&VersionId>, action: &str, need: Need) -> bool {
        self.decide(action, &Facts { key, version_id, ..self.facts() }, self.acl_allows(need, version_id))
    }

    /// For one entry of a batch.
    pub(super) fn may_delete(&self, key: &str, version_id: Option<&VersionId>, if_match: Option<&str>) -> bool {
        let action = if version_id.is_some() { "DeleteObjectVersion" } else { "DeleteObject" };
        self.decide(
            action,
            &Facts { key, version_id, if_match, ..self.facts() },
            self.acl_allows(Need::Delete, version_id),
        )
    }

    /// Fails unless the caller may read an object of this bucket, or owns the bucket and no policy forbids that.
    pub(super) async fn require_reading(&self, key: &str, version_id: Option<&VersionId>) -> Result<()> {
        if !self.has_policies() && self.owns_bucket() {
            return Ok(());
        }
        let (bucket, version) = self.objects.lookup(&self.bucket.name, key, version_id).await?;
        let policy = self.policy.clone();
        let read = Context { bucket, key, version_id, version, continued_upload: None, policy, ..*self };
        let need = match read.content() {
            Ok(_) if !read.owns_bucket() => Need::ObjectAcl(Read),
            _ => Need::BucketAcl(Read),
        };
        read.require(if version_id.is_some() { READING.version_action } else { READING.action }, need)
    }

    pub(super) fn require(&self, action: &str, need: Need) -> Result<()> {
        match self.may(action, need) {
            true => Ok(()),
            false => Err(Code::AccessDenied.because(format!("The request also needs the permission s3:{action}"))),
        }
    }

    /// Authorises a new object again, now that its tags are known not to be those in the request.
    pub(super) fn require_for_tags(&self, new_tags: &[(String, String)]) -> Result<()> {
        let (facts, allowed_by_acl) =
            (Facts { new_tags, ..self.facts() }, self.acl_allows(Need::BucketAcl(Write), None));
        let allows = |action| self.decide(action, &facts, allowed_by_acl);
        if allows("PutObject") && (new_tags.is_empty() || allows("PutObjectTagging")) {
            Ok(())
        } else {
            Err(S3Error::access_denied())
        }
    }

    /// The version that the request names, for operations that need one.
    pub(super) fn content(&self) -> Result<(&Version, &Content)> {
        let found = self.version.as_ref().and_then(|version| Some((version, version.content.as_ref()?)));
        found.ok_or_else(|| ObjectError::NoSuchKey.into())
    }

    /// The same for a request that reads it. As on Amazon, anonymous callers cannot read what is under SSE-KMS.
    pub(super) fn readable_content(&self) -> Result<(&Version, &Content)> {
        let (version, content) = self.content()?;
        if self.caller.key().is_some() || !matches!(content.encryption, Some(Encryption::Kms(_))) {
            return Ok((version, content));
        }
        let code = if self.request.is_website { Code::AccessDenied } else { Code::InvalidArgument };
        Err(code.because("An object under SSE-KMS can only be read with a signature"))
    }

    /// Who owns what this request makes. Anonymous writers make things for the bucket's owner.
    pub(super) fn writer(&self) -> &str {
        self.caller.user().unwrap_or(self.bucket.owner())
    }

    pub(super) fn upload_id(&self) -> Result<UploadId> {
        Ok(self.request.query.get("uploadId").and_then(UploadId::parse).ok_or(ObjectError::NoSuchUpload)?)
    }

    pub(super) async fn upload(&self) -> Result<Upload> {
        Ok(self.objects.upload(&self.bucket, self.key, self.upload_id()?).await?.ok_or(ObjectError::NoSuchUpload)?)
    }
}
