//! A bucket's notification configuration.

use super::rules::{check_ids_differ, invalid, read_id, read_part_of_key, store_rules};
use crate::objects::outbox::notification::{EventKind, Notification, Rule};
use crate::objects::targets::is_target_name;
use crate::s3::authorize::Context;
use crate::s3::payload::Payload;
use crate::s3::protocol::response::{self, Response};
use crate::s3::xml::{Element, Writer};
use crate::s3::{Result, S3Error};

const MAX_RULES: usize = 100;
const MAX_ARN_BYTES: usize = 256;
const OTHER_DESTINATIONS: [&str; 3] = ["TopicConfiguration", "CloudFunctionConfiguration", "EventBridgeConfiguration"];

fn webhook_in(arn: &str) -> Result<String> {
    match arn.split(':').collect::<Vec<_>>()[..] {
        ["arn", "tomos" | "minio", "sqs", _, name, "webhook"] if is_target_name(name) && arn.len() <= MAX_ARN_BYTES => {
            Ok(name.to_owned())
        }
        _ => Err(invalid("A queue must be arn:tomos:sqs::WEBHOOK:webhook").argument("Queue", arn)),
    }
}

/// The prefix and the suffix.
fn read_filter(filter: Option<&Element>) -> Result<[Option<String>; 2]> {
    let mut found = [None, None];
    let key = filter.map(|filter| filter.only(&["S3Key"])).transpose()?.and_then(|filter| filter.child("S3Key"));
    for rule in key.map(|key| key.only(&["FilterRule*"])).transpose()?.iter().flat_map(|key| &key.children) {
        let name = rule.only(&["Name", "Value"])?.required("Name")?.value();
        let slot = ["prefix", "suffix"].iter().position(|known| known.eq_ignore_ascii_case(name));
        let slot = slot.ok_or_else(|| invalid("A filter's name must be prefix or suffix").argument("Name", name))?;
        if found[slot].replace(read_part_of_key(rule.required("Value")?)?).is_some() {
            return Err(invalid("A filter may have one prefix and one suffix"));
        }
    }
    Ok(found)
}

fn read_rule(element: &Element) -> Result<Rule> {
    element.only(&["Id", "Queue", "Event*", "Filter"])?.required("Event")?;
    let mut events = Vec::new();
    for event in element.all("Event").map(Element::value) {
        if !EventKind::any_fits(event) {
            let known =
                "ObjectCreated, ObjectRemoved, ObjectTagging, ObjectAcl, ObjectRetention and LifecycleExpiration";
            return Err(invalid(format!("The event is not one that is sent; there are those of {known}"))
                .argument("Event", event));
        }
        events.extend(Some(event.to_owned()).filter(|event| !events.contains(event)));
    }
    let (arn, [prefix, suffix]) = (element.required("Queue")?.value(), read_filter(element.child("Filter"))?);
    Ok(Rule { id: read_id(element, "Id")?, arn: arn.to_owned(), webhook: webhook_in(arn)?, events, prefix, suffix })
}

fn read(root: &Element) -> Result<Notification> {
    if let Some(other) = root.children.iter().find(|child| OTHER_DESTINATIONS.contains(&&*child.name)) {
        return Err(S3Error::not_implemented(format_args!(
            "<{}>; name a webhook in a <QueueConfiguration>",
            other.name
        )));
    } else if root.only(&["QueueConfiguration*"])?.children.len() > MAX_RULES {
        return Err(invalid(format!("There may be at most {MAX_RULES} rules")));
    }
    let rules: Vec<Rule> = root.children.iter().map(read_rule).collect::<Result<_>>()?;
    check_ids_differ(rules.iter().map(|rule| &rule.id))?;
    Ok(Notification { rules })
}

fn write_rule<'x>(xml: &'x mut Writer, rule: &Rule) -> &'x mut Writer {
    // MinIO's SDKs know these names only in lower case.
    let filters = [("prefix", &rule.prefix), ("suffix", &rule.suffix)];
    let filters: Vec<_> = filters.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?))).collect();
    xml.leaf("Id", &rule.id).leaf("Queue", &rule.arn).leaves("Event", &rule.events);
    xml.groups("Filter", Some(filters).filter(|filters| !filters.is_empty()), |xml, filters| {
        xml.group("S3Key", |xml| {
            xml.groups("FilterRule", filters, |xml, (name, value)| xml.leaf("Name", name).leaf("Value", value))
        })
    })
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    let notification = cx.objects.setting::<Notification>(&cx.bucket).await?;
    let rules = notification.iter().flat_map(|notification| &notification.rules);
    Ok(Writer::new("NotificationConfiguration").groups("QueueConfiguration", rules, write_rule).response())
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    match payload.xml("NotificationConfiguration", read).await? {
        Notification { rules } if rules.is_empty() => cx.objects.set_setting::<Notification>(&cx.bucket, None).await?,
        notification => store_rules(cx, &notification).await?,
    }
    response::ok()
}
