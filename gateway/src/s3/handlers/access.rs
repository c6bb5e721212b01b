//! A bucket's policy, its block on public access, and its object ownership.

use crate::objects::acl::{Ownership, PublicAccessBlock};
use crate::objects::bucket::Bucket;
use crate::s3::Result;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_DOCUMENT_BYTES, MAX_POLICY_BYTES};
use crate::s3::payload::Payload;
use crate::s3::policy::Policy;
use crate::s3::protocol::encoding::{Names, decode_document};
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer};

pub(super) const OWNERSHIPS: Names<Ownership> = Names(&[
    ("ObjectWriter", Ownership::ObjectWriter),
    ("BucketOwnerPreferred", Ownership::BucketOwnerPreferred),
    ("BucketOwnerEnforced", Ownership::BucketOwnerEnforced),
]);
const BLOCKS: [&str; 4] = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

pub(in crate::s3) async fn get_policy(cx: &Context<'_>) -> Result<Response> {
    let policy = cx.objects.setting::<Policy>(&cx.bucket).await?;
    let policy = policy.ok_or_else(|| Code::NoSuchBucketPolicy.because("The bucket has no policy"))?;
    let mut response = Response::new(policy.text.clone().into());
    response.headers_mut().set("content-type", "application/json");
    Ok(response)
}

fn read_policy(document: &[u8], bucket: &str) -> Result<Policy, String> {
    let text = decode_document(document).ok_or("it is not UTF-8")?;
    // Measured without white space, so that the way a file is laid out does not decide whether it fits.
    if text.split_whitespace().map(str::len).sum::<usize>() > MAX_POLICY_BYTES {
        return Err(format!("it is larger than {MAX_POLICY_BYTES} bytes"));
    }
    let policy = Policy::try_from(text.into_owned())?;
    if !policy.concerns_only(bucket) {
        return Err(format!("it names a resource outside the bucket {bucket}"));
    }
    policy.check_denials(Some(bucket)).map(|()| policy)
}

pub(in crate::s3) async fn put_policy(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let policy = read_policy(&payload.document(MAX_DOCUMENT_BYTES).await?, &cx.bucket.name)
        .map_err(|problem| Code::MalformedPolicy.because(format!("The policy is refused: {problem}")))?;
    if cx.bucket.blocks().block_public_policy && policy.is_public() {
        return Err(Code::AccessDenied.because("The bucket's BlockPublicPolicy setting forbids a public policy"));
    }
    if let Some(name) = policy.name_needing_upgrade() {
        super::require_upgrade(cx.objects, &format!("A policy with {name}")).await?;
    }
    cx.objects.set_setting(&cx.bucket, Some(&policy)).await?;
    response::no_content()
}

pub(in crate::s3) async fn delete_policy(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_setting::<Policy>(&cx.bucket, None).await?;
    response::no_content()
}

pub(in crate::s3) async fn policy_status(cx: &Context<'_>) -> Result<Response> {
    let by_acl = cx.bucket.acl.is_public() && !cx.bucket.blocks().ignore_public_acls;
    let is_public = by_acl || cx.policy.as_ref().is_some_and(|policy| policy.is_public());
    Ok(Writer::new("PolicyStatus").leaf("IsPublic", is_public).response())
}

pub(in crate::s3) async fn get_block(cx: &Context<'_>) -> Result<Response> {
    let missing = || Code::NoSuchPublicAccessBlockConfiguration.because("The bucket has no public access block");
    let block = cx.bucket.public_access_block.ok_or_else(missing)?;
    let values =
        [block.block_public_acls, block.ignore_public_acls, block.block_public_policy, block.restrict_public_buckets];
    let mut xml = Writer::new("PublicAccessBlockConfiguration");
    Ok(BLOCKS.iter().zip(values).fold(&mut xml, |xml, (name, value)| xml.leaf(name, value)).response())
}

pub(in crate::s3) async fn put_block(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let read = |root: &Element| {
        root.only(&BLOCKS)?;
        let flag = |index: usize| root.parsed(BLOCKS[index]).map(Option::unwrap_or_default);
        Ok(PublicAccessBlock {
            block_public_acls: flag(0)?,
            ignore_public_acls: flag(1)?,
            block_public_policy: flag(2)?,
            restrict_public_buckets: flag(3)?,
        })
    };
    let block = payload.xml("PublicAccessBlockConfiguration", read).await?;
    cx.objects.set_in_bucket(&cx.bucket, |bucket| bucket.public_access_block = Some(block)).await?;
    response::ok()
}

pub(in crate::s3) async fn delete_block(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_in_bucket(&cx.bucket, |bucket| bucket.public_access_block = None).await?;
    response::no_content()
}

pub(super) fn set_ownership(bucket: &mut Bucket, ownership: Ownership) -> Result<()> {
    if ownership == Ownership::BucketOwnerEnforced && bucket.acl.reaches_beyond(bucket.owner()) {
        return Err(Code::InvalidBucketAclWithObjectOwnership.because("BucketOwnerEnforced needs a private bucket ACL"));
    }
    bucket.ownership = Some(ownership);
    Ok(())
}

pub(in crate::s3) async fn get_ownership(cx: &Context<'_>) -> Result<Response> {
    let missing = || Code::OwnershipControlsNotFoundError.because("The bucket has no ownership controls");
    let name = OWNERSHIPS.name(cx.bucket.ownership.ok_or_else(missing)?);
    Ok(Writer::new("OwnershipControls").group("Rule", |xml| xml.leaf("ObjectOwnership", name)).response())
}

pub(in crate::s3) async fn put_ownership(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let read = |root: &Element| {
        root.only(&["Rule"])?.required("Rule")?.only(&["ObjectOwnership"])?.named("ObjectOwnership", &OWNERSHIPS)
    };
    let ownership = payload.xml("OwnershipControls", read).await?;
    cx.objects.update_bucket(&cx.bucket, |bucket| set_ownership(bucket, ownership)).await?;
    response::ok()
}

pub(in crate::s3) async fn delete_ownership(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_in_bucket(&cx.bucket, |bucket| bucket.ownership = None).await?;
    response::no_content()
}
