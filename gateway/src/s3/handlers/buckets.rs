//! Creating, listing and deleting buckets, and their location and versioning.

use super::{access, acl, list, tagging};
use crate::objects::acl::Acl;
use crate::objects::bucket::Bucket;
use crate::objects::grants::Grants;
use crate::objects::lock::LockSettings;
use crate::objects::settings::{BucketTags, SettingKind};
use crate::objects::{Access, ObjectError, Versioning};
use crate::s3::authorize::{Call, Context};
use crate::s3::error::Code;
use crate::s3::limits::{MAX_BUCKETS_PAGE, MAX_DOCUMENT_BYTES};
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::Names;
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const DEFAULT_REGION: &str = "us-east-1";
const MAX_REGION_BYTES: usize = 64;
const VERSIONING: Names<Versioning> = Names(&[("Enabled", Versioning::Enabled), ("Suspended", Versioning::Suspended)]);

pub(in crate::s3) fn region(bucket: &Bucket) -> &str {
    if bucket.location.is_empty() { DEFAULT_REGION } else { &bucket.location }
}

async fn grant_of(call: &Call<'_>, bucket: &Bucket) -> Result<Option<Access>> {
    match call.objects.setting::<Grants>(bucket).await {
        Err(ObjectError::NoSuchBucket) => Ok(None),
        grants => Ok(grants?.and_then(|grants| grants.0.get(call.caller.user()?).copied())),
    }
}

pub(in crate::s3) async fn list(call: &Call<'_>) -> Result<Response> {
    let (key, query) = (call.caller.key().ok_or_else(S3Error::access_denied)?, &call.request.query);
    let limit = query.number("max-buckets")?.unwrap_or(MAX_BUCKETS_PAGE);
    if !(1..=MAX_BUCKETS_PAGE).contains(&limit) {
        return Err(Code::InvalidArgument.because(format!("max-buckets must be from 1 to {MAX_BUCKETS_PAGE}")));
    }
    call.require_of_own_policies("ListAllMyBuckets")?;
    let policy = call.caller.principal().and_then(|principal| principal.policy.as_deref());
    let is_open = |bucket: &Bucket| {
        key.admin || bucket.owner() == key.user || policy.is_some_and(|it| it.may_allow_in(&bucket.name, &key.user))
    };
    let wanted = |bucket: &Bucket| {
        (is_open(bucket) || bucket.has_setting(SettingKind::Grants))
            && key.reaches(&bucket.name)
            && query.get("bucket-region").is_none_or(|name| name == region(bucket))
    };
    let [prefix, after] = ["prefix", "continuation-token"].map(|name| list::bounded(name, query.get(name)));
    let (prefix, mut after, mut buckets) = (prefix?, after?.to_owned(), Vec::new());
    while buckets.len() <= limit {
        let page = call.objects.buckets(prefix, &after, limit + 1, wanted).await?;
        let next = page.get(limit).map(|last| last.name.clone());
        for bucket in page {
            if is_open(&bucket) || grant_of(call, &bucket).await?.is_some() {
                buckets.push(bucket);
            }
        }
        let Some(next) = next else { break };
        after = next;
    }
    let mut xml = Writer::new("ListAllMyBucketsResult");
    xml.user("Owner", &key.user).group("Buckets", |xml| {
        xml.groups("Bucket", buckets.iter().take(limit), |xml, bucket| {
            xml.leaf("Name", &bucket.name).leaf("CreationDate", bucket.created).leaf("BucketRegion", region(bucket))
        })
    });
    xml.leaves("ContinuationToken", (buckets.len() > limit).then(|| &buckets[limit - 1].name));
    Ok(xml.leaves("Prefix", query.get("prefix")).response())
}

/// The location and the tags of a new bucket.
fn read_configuration(document: &[u8]) -> Result<(String, Option<BucketTags>)> {
    if document.trim_ascii().is_empty() {
        return Ok(Default::default());
    }
    let root = Element::parse(document, "CreateBucketConfiguration")?;
    if let Some(other) = root.children.iter().find(|child| child.name != "Tags" && !child.children.is_empty()) {
        return Err(S3Error::not_implemented(format_args!("<{}> in CreateBucket", other.name)));
    }
    let tags = root.child("Tags").map(tagging::read_for_bucket).transpose()?.flatten();
    match root.child("LocationConstraint").map_or("", Element::value) {
        DEFAULT_REGION => Ok((String::new(), tags)),
        name if name.len() <= MAX_REGION_BYTES && name.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Ok((name.to_owned(), tags))
        }
        name => {
            let error = Code::InvalidLocationConstraint.because("The location constraint is not a region's name");
            Err(error.with("LocationConstraint", name))
        }
    }
}

pub(in crate::s3) async fn create(call: &Call<'_>, payload: &mut Payload) -> Result<Response> {
    let (user, request) = (call.caller.user().ok_or_else(S3Error::access_denied)?, call.request);
    call.require_of_own_policies("CreateBucket")?;
    let acl = acl::from_headers(call, user, user).await?.unwrap_or_else(|| Acl::private(user));
    let mut bucket = Bucket::new(&request.bucket, acl);
    let tags;
    (bucket.location, tags) = read_configuration(&payload.document(MAX_DOCUMENT_BYTES).await?)?;
    let has_lock = request.header_is("x-amz-bucket-object-lock-enabled", "true");
    for (is_asked, action) in [
        (bucket.acl.reaches_beyond(user), "PutBucketAcl"),
        (tags.is_some(), "PutBucketTagging"),
        (request.header("x-amz-object-ownership").is_some(), "PutBucketOwnershipControls"),
        (has_lock, "PutBucketObjectLockConfiguration"),
        (has_lock, "PutBucketVersioning"),
    ] {
        if is_asked {
            call.require_of_own_policies(action)?;
        }
    }
    if request.header("x-amz-bucket-namespace").is_some_and(|name| name != "global") {
        return Err(S3Error::not_implemented("namespaces for buckets"));
    }
    if let Some(name) = request.header("x-amz-object-ownership") {
        let ownership = access::OWNERSHIPS.value(name).ok_or_else(|| {
            Code::InvalidArgument.because("The ownership is not valid").argument("x-amz-object-ownership", name)
        })?;
        access::set_ownership(&mut bucket, ownership)?;
    }
    if has_lock {
        bucket.set_versioning(Versioning::Enabled)?;
        bucket.set_lock(LockSettings::default())?;
    }
    if let Some(existing) = call.objects.create_bucket(&bucket, tags.as_ref()).await? {
        check_repeated_creation(call, &existing, &bucket, tags.is_some()).await?;
    }
    let mut response = response::ok()?;
    response.headers_mut().set("location", format!("/{}", bucket.name));
    Ok(response)
}

/// As in Amazon's default region, making one's own bucket again succeeds, but only if that asks for nothing new.
async fn check_repeated_creation(call: &Call<'_>, existing: &Bucket, asked: &Bucket, has_tags: bool) -> Result<()> {
    if existing.owner() != asked.owner() {
        // Applications that make their bucket at each start go on after the first code, and fail after the second.
        return Err(match grant_of(call, existing).await? {
            Some(_) => Code::BucketAlreadyOwnedByYou.because("The bucket has been granted to you; it is unchanged"),
            None => Code::BucketAlreadyExists.because("Another user has a bucket of that name"),
        });
    }
    let has_settings = asked.lock.is_some() || asked.ownership.is_some() || !asked.location.is_empty() || has_tags;
    if has_settings || existing.acl != asked.acl {
        return Err(Code::BucketAlreadyOwnedByYou.because("You already own this bucket; it is unchanged"));
    }
    Ok(())
}

pub(in crate::s3) async fn head(cx: &Context<'_>) -> Result<Response> {
    let mut response = response::ok()?;
    response.headers_mut().set("x-amz-bucket-region", region(&cx.bucket));
    Ok(response)
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    // Otherwise its owner could escape the quota by deleting the bucket and making it again.
    if cx.bucket.has_setting(SettingKind::Quota) && !cx.caller.is_admin() {
        return Err(Code::AccessDenied.because("Only an administrator may delete a bucket that has a quota"));
    }
    cx.objects.delete_bucket(&cx.bucket).await?;
    response::no_content()
}

pub(in crate::s3) async fn location(cx: &Context<'_>) -> Result<Response> {
    Ok(Writer::new("LocationConstraint").text(&cx.bucket.location).response())
}

pub(in crate::s3) async fn get_versioning(cx: &Context<'_>) -> Result<Response> {
    let status = (cx.bucket.versioning != Versioning::Off).then(|| VERSIONING.name(cx.bucket.versioning));
    Ok(Writer::new("VersioningConfiguration").leaves("Status", status).response())
}

pub(in crate::s3) async fn put_versioning(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let read = |root: &Element| {
        root.only(&["Status", "MfaDelete", "MFADelete"])?;
        match root.children.iter().filter(|it| it.name != "Status").map(Element::value).max() {
            None | Some("" | "Disabled") => root.named("Status", &VERSIONING),
            Some("Enabled") => Err(S3Error::not_implemented("MFA delete")),
            Some(_) => Err(malformed("<MfaDelete> has an invalid value")),
        }
    };
    let versioning = payload.xml("VersioningConfiguration", read).await?;
    cx.objects.update_bucket(&cx.bucket, |bucket| bucket.set_versioning(versioning)).await?;
    response::ok()
}
