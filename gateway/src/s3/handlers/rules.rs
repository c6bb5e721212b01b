//! What the rules of lifecycle, replication and notification configurations have in common.

use std::collections::HashSet;

use tomos_chunkstore::random_bytes;

use super::tagging::{read_tag, write_tags};
use crate::objects::lifecycle::Filter;
use crate::objects::outbox::queue::Rules;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::limits::MAX_KEY_BYTES;
use crate::s3::protocol::encoding::Names;
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

/// In a lifecycle or a replication configuration.
pub(super) const MAX_RULES: usize = 1000;
const MAX_ID_CHARS: usize = 255;
/// Each is an entry in the batch of every write that it covers.
const MAX_ROUTES: usize = 20;
pub(super) const STATUSES: Names<bool> = Names(&[("Enabled", true), ("Disabled", false)]);
const LARGER: &str = "ObjectSizeGreaterThan";
const SMALLER: &str = "ObjectSizeLessThan";

pub(super) fn invalid(problem: impl Into<String>) -> S3Error {
    Code::InvalidArgument.because(problem.into())
}

/// A rule's id, which is made up if it has none.
pub(super) fn read_id(rule: &Element, name: &str) -> Result<String> {
    match rule.text_of(name) {
        Some(id) if id.chars().count() > MAX_ID_CHARS => {
            Err(invalid(format!("A rule's ID may have {MAX_ID_CHARS} characters")))
        }
        id => Ok(id.map_or_else(|| hex::encode(random_bytes::<16>()), str::to_owned)),
    }
}

pub(super) fn check_ids_differ<'a>(ids: impl ExactSizeIterator<Item = &'a String>) -> Result<()> {
    let count = ids.len();
    (ids.collect::<HashSet<_>>().len() == count).then_some(()).ok_or_else(|| invalid("Two rules have the same ID"))
}

/// A prefix or a suffix in a filter.
pub(super) fn read_part_of_key(element: &Element) -> Result<String> {
    let fits = |text: &String| text.len() <= MAX_KEY_BYTES && !text.contains('\0');
    Some(element.verbatim()?).filter(fits).ok_or_else(|| invalid("A rule's prefix or suffix must be that of a key"))
}

pub(super) fn read_filter(rule: &Element) -> Result<Filter> {
    let prefix = |parent: &Element| parent.child("Prefix").map(read_part_of_key).transpose();
    let filter = match (rule.child("Filter"), prefix(rule)?) {
        (Some(filter), None) if filter.children.len() <= 1 => {
            filter.only(&["And", "Prefix", "Tag", LARGER, SMALLER])?
        }
        (None, prefix @ Some(_)) => return Ok(Filter { prefix, bare_prefix: true, ..Filter::default() }),
        _ => return Err(malformed("a rule needs either <Prefix> or <Filter>, and several conditions need <And>")),
    };
    let all = filter.child("And").unwrap_or(filter).only(&["Prefix", "Tag*", LARGER, SMALLER])?;
    let (larger_than, smaller_than) = (all.parsed(LARGER)?, all.parsed(SMALLER)?);
    if larger_than.zip(smaller_than).is_some_and(|(low, high)| low >= high) {
        return Err(invalid(format!("{LARGER} must be below {SMALLER}")));
    }
    let tags = all.all("Tag").map(read_tag).collect::<Result<_>>()?;
    Ok(Filter { prefix: prefix(all)?, tags, larger_than, smaller_than, bare_prefix: false })
}

pub(super) fn write_filter<'x>(xml: &'x mut Writer, filter: &Filter) -> &'x mut Writer {
    fn conditions<'x>(xml: &'x mut Writer, filter: &Filter) -> &'x mut Writer {
        write_tags(xml.leaves("Prefix", &filter.prefix), &filter.tags)
            .leaves(LARGER, filter.larger_than)
            .leaves(SMALLER, filter.smaller_than)
    }
    match filter.prefix.iter().len() + filter.tags.len() + filter.larger_than.iter().chain(&filter.smaller_than).count()
    {
        _ if filter.bare_prefix => conditions(xml, filter),
        0 | 1 => xml.group("Filter", |xml| conditions(xml, filter)),
        _ => xml.group("Filter", |xml| xml.group("And", |xml| conditions(xml, filter))),
    }
}

/// Stores rules that send events or objects elsewhere. Only an administrator whose key has no limits and who has no
/// policy may name a destination that has not been allowed for this bucket.
pub(super) async fn store_rules(cx: &Context<'_>, rules: &impl Rules) -> Result<()> {
    let mut routes: Vec<_> =
        rules.outlets().into_iter().map(|(_, route, _)| (route.target, route.destination)).collect();
    routes.sort();
    routes.dedup();
    if routes.len() > MAX_ROUTES {
        return Err(invalid(format!("A bucket's rules may name at most {MAX_ROUTES} destinations")));
    }
    super::require_upgrade(cx.objects, "A rule that sends something elsewhere").await?;
    let by_administrator = cx.caller.key().is_some_and(|key| key.is_administrator()) && !cx.caller.has_policy();
    Ok(cx.objects.set_rules(&cx.bucket, rules, by_administrator).await?)
}
