//! Tags on buckets and objects.

use super::get::with_version_id;
use crate::objects::settings::BucketTags;
use crate::objects::version::Tags;
use crate::s3::Result;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::decode_pairs;
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{self, Response};
use crate::s3::xml::{Element, Writer};

const MAX_OBJECT_TAGS: usize = 10;
const MAX_BUCKET_TAGS: usize = 50;
const MAX_KEY_CHARS: usize = 128;
const MAX_VALUE_CHARS: usize = 256;

fn checked(mut tags: Tags, most: usize) -> Result<Tags> {
    let fits = |text: &str, limit| text.chars().count() <= limit && !text.chars().any(char::is_control);
    tags.sort();
    let is_valid =
        |(key, value): &&(String, String)| !key.is_empty() && fits(key, MAX_KEY_CHARS) && fits(value, MAX_VALUE_CHARS);
    if tags.len() > most {
        Err(Code::InvalidTag.because(format!("There may be at most {most} tags")))
    } else if let Some((key, _)) = tags.iter().find(|tag| !is_valid(tag)) {
        let rule =
            format!("A tag's key has 1 to {MAX_KEY_CHARS} printable characters, and its value up to {MAX_VALUE_CHARS}");
        Err(Code::InvalidTag.because(rule).with("TagKey", key))
    } else if let Some(pair) = tags.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        Err(Code::InvalidTag.because("Two tags have the same key").with("TagKey", &pair[0].0))
    } else {
        Ok(tags)
    }
}

pub(super) fn from_header(request: &Request) -> Result<Tags> {
    let tags = decode_pairs(request.header("x-amz-tagging").unwrap_or_default());
    checked(
        tags.ok_or_else(|| Code::InvalidArgument.because("x-amz-tagging must be URL-encoded UTF-8"))?,
        MAX_OBJECT_TAGS,
    )
}

pub(super) fn read_tag(tag: &Element) -> Result<(String, String)> {
    Ok((tag.only(&["Key", "Value"])?.required("Key")?.verbatim()?, tag.required("Value")?.verbatim()?))
}

pub(super) fn write_tags<'x>(xml: &'x mut Writer, tags: &Tags) -> &'x mut Writer {
    xml.groups("Tag", tags, |xml, (key, value)| xml.leaf("Key", key).leaf("Value", value))
}

fn read_set(set: &Element, most: usize) -> Result<Tags> {
    checked(set.only(&["Tag*"])?.children.iter().map(read_tag).collect::<Result<_>>()?, most)
}

pub(super) fn read_for_object(root: &Element) -> Result<Tags> {
    read_set(root.only(&["TagSet"])?.required("TagSet")?, MAX_OBJECT_TAGS)
}

/// Reads a list of tags, which may be empty.
pub(super) fn read_for_bucket(set: &Element) -> Result<Option<BucketTags>> {
    Ok(Some(read_set(set, MAX_BUCKET_TAGS)?).filter(|tags| !tags.is_empty()).map(BucketTags))
}

fn show(tags: &Tags) -> Response {
    Writer::new("Tagging").group("TagSet", |xml| write_tags(xml, tags)).response()
}

pub(in crate::s3) async fn get_for_bucket(cx: &Context<'_>) -> Result<Response> {
    let tags = cx.objects.setting::<BucketTags>(&cx.bucket).await?;
    Ok(show(&tags.ok_or_else(|| Code::NoSuchTagSet.because("The bucket has no tags"))?.0))
}

pub(in crate::s3) async fn put_for_bucket(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let tags = payload.xml("Tagging", |root| read_for_bucket(root.only(&["TagSet"])?.required("TagSet")?)).await?;
    cx.objects.set_setting(&cx.bucket, tags.as_ref()).await?;
    response::no_content()
}

pub(in crate::s3) async fn delete_for_bucket(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_setting::<BucketTags>(&cx.bucket, None).await?;
    response::no_content()
}

pub(in crate::s3) async fn get_for_object(cx: &Context<'_>) -> Result<Response> {
    let (version, _) = cx.content()?;
    Ok(with_version_id(show(&version.attributes.tags), cx, version))
}

pub(in crate::s3) async fn put_for_object(cx: &Context<'_>) -> Result<Response> {
    super::amend(cx, |attributes| attributes.tags.clone_from(&cx.request.new_tags)).await
}

pub(in crate::s3) async fn delete_for_object(cx: &Context<'_>) -> Result<Response> {
    let mut response = super::amend(cx, |attributes| attributes.tags.clear()).await?;
    *response.status_mut() = http::StatusCode::NO_CONTENT;
    Ok(response)
}
