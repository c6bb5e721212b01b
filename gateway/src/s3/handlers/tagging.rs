//! Tags on buckets and objects.

use super::get::with_version_id;
use crate::objects::settings::BucketTags;
use crate::objects::version::Tags;
use crate::s3::Result;
use crate::s3::authorize::Context;
use crate::s3::encoding::decode_pairs;
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::request::Request;
use crate::s3::response::{self, Response};
use crate::s3::xml::{Element, Writer};

const MAX_OBJECT_TAGS: usize = 10;
const MAX_BUCKET_TAGS: usize = 50;
const MAX_KEY_CHARS: usize = 128;
const MAX_VALUE_CHARS: usize = 256;

fn checked(mut tags: Tags, most: usize) -> Result<Tags> {
    let fits = |text: &str, limit| text.chars().count() <= limit && !text.chars().any(char::is_control);
    tags.sort();
    let problem = if tags.len() > most {
        format!("There may be at most {most} tags")
    } else if !tags
        .iter()
        .all(|(key, value)| !key.is_empty() && fits(key, MAX_KEY_CHARS) && fits(value, MAX_VALUE_CHARS))
    {
        format!("A tag's key has 1 to {MAX_KEY_CHARS} printable characters, and its value up to {MAX_VALUE_CHARS}")
    } else if !tags.is_sorted_by(|a, b| a.0 < b.0) {
        "Two tags have the same key".to_owned()
    } else {
        return Ok(tags);
    };
    Err(Code::InvalidTag.because(problem))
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

fn read(root: &Element, most: usize) -> Result<Tags> {
    let set = root.only(&["TagSet"])?.required("TagSet")?.only(&["Tag*"])?;
    checked(set.children.iter().map(read_tag).collect::<Result<_>>()?, most)
}

pub(super) fn read_for_object(root: &Element) -> Result<Tags> {
    read(root, MAX_OBJECT_TAGS)
}

fn show(tags: &Tags) -> Response {
    Writer::new("Tagging").group("TagSet", |xml| write_tags(xml, tags)).response()
}

pub(in crate::s3) async fn get_for_bucket(cx: &Context<'_>) -> Result<Response> {
    let tags = cx.objects.setting::<BucketTags>(&cx.bucket).await?;
    Ok(show(&tags.ok_or_else(|| Code::NoSuchTagSet.because("The bucket has no tags"))?.0))
}

pub(in crate::s3) async fn put_for_bucket(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let tags = BucketTags(payload.xml("Tagging", |root| read(root, MAX_BUCKET_TAGS)).await?);
    cx.objects.set_setting(&cx.bucket, Some(&tags).filter(|tags| !tags.0.is_empty())).await?;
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
