//! A bucket's replication configuration.

use super::rules::{MAX_RULES, STATUSES, check_ids_differ, invalid, read_filter, read_id, store_rules, write_filter};
use crate::objects::outbox::Route;
use crate::objects::outbox::replication::{Replication, Rule};
use crate::objects::targets::is_target_name;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::request::check_bucket_name;
use crate::s3::protocol::response::{self, Response};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const ARN_PREFIX: &str = "arn:tomos:replication::";
const MAX_NAME_BYTES: usize = 2048;
const MARKERS: &str = "DeleteMarkerReplication";
const EXISTING: &str = "ExistingObjectReplication";
const SOURCES: &str = "SourceSelectionCriteria";
const KMS_OBJECTS: &str = "SseKmsEncryptedObjects";

/// An element that holds a status, if it is there.
fn read_switch(parent: Option<&Element>, name: &str) -> Result<Option<bool>> {
    parent
        .and_then(|parent| parent.child(name))
        .map(|switch| switch.only(&["Status"])?.named("Status", &STATUSES))
        .transpose()
}

/// A value that goes into a header at the destination.
fn read_word(parent: Option<&Element>, name: &str) -> Result<Option<String>> {
    match parent.and_then(|parent| parent.text_of(name)) {
        Some(text) if text.len() > MAX_NAME_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err(malformed(format!("<{name}> has an invalid value")))
        }
        text => Ok(text.map(str::to_owned)),
    }
}

fn read_route(arn: &str) -> Result<Route> {
    let names = arn.strip_prefix(ARN_PREFIX).and_then(|names| names.split_once(':'));
    let names = names.filter(|(remote, bucket)| is_target_name(remote) && check_bucket_name(bucket).is_ok());
    let (remote, bucket) = names
        .ok_or_else(|| invalid("A destination must be arn:tomos:replication::REMOTE:BUCKET").argument("Bucket", arn))?;
    Ok(Route { target: remote.to_owned(), destination: Some(bucket.to_owned()) })
}

fn read_rule(element: &Element) -> Result<Rule> {
    element.only(&["ID", "Priority", "Status", "Prefix", "Filter", "Destination", MARKERS, EXISTING, SOURCES])?;
    let destination =
        element.required("Destination")?.without(&["Account", "AccessControlTranslation", "ReplicationTime"])?;
    destination.only(&["Bucket", "StorageClass", "EncryptionConfiguration", "Metrics", "Account"])?;
    let encryption = destination.child("EncryptionConfiguration");
    let encryption =
        encryption.map(|it| it.without(&["UseSourceMultiRegionKey"])?.only(&["ReplicaKmsKeyID"])).transpose()?;
    let sources = element.child(SOURCES).map(|it| it.only(&[KMS_OBJECTS, "ReplicaModifications"])).transpose()?;
    if read_switch(sources, "ReplicaModifications")? == Some(true) {
        return Err(S3Error::not_implemented("replicating changes to replicas"));
    }
    for filter in element.all("Filter").flat_map(|filter| filter.all("And").chain([filter])) {
        filter.without(&["Not", "Or"])?;
    }
    destination.all("Metrics").try_for_each(|metrics| metrics.without(&["EventThreshold"]).map(drop))?;
    let rule = Rule {
        id: read_id(element, "ID")?,
        priority: element.parsed("Priority")?,
        enabled: element.named("Status", &STATUSES)?,
        filter: read_filter(element)?,
        route: read_route(destination.required("Bucket")?.value())?,
        storage_class: read_word(Some(destination), "StorageClass")?,
        kms_key: read_word(encryption, "ReplicaKmsKeyID")?,
        kms_objects: read_switch(sources, KMS_OBJECTS)?,
        existing_objects: read_switch(Some(element), EXISTING)?,
        delete_markers: read_switch(Some(element), MARKERS)?,
        metrics: read_switch(Some(destination), "Metrics")?,
    };
    if rule.delete_markers == Some(true) && !rule.filter.tags.is_empty() {
        return Err(
            Code::InvalidRequest.because("Delete markers have no tags, so a rule with a tag cannot replicate them")
        );
    }
    Ok(rule)
}

fn read(root: &Element) -> Result<Replication> {
    if !(1..=MAX_RULES).contains(&root.only(&["Role", "Rule*"])?.all("Rule").count()) {
        return Err(malformed(format!("there must be from 1 to {MAX_RULES} rules")));
    }
    let rules: Vec<Rule> = root.all("Rule").map(read_rule).collect::<Result<_>>()?;
    check_ids_differ(rules.iter().map(|rule| &rule.id))?;
    Ok(Replication { role: read_word(Some(root), "Role")?.unwrap_or_default(), rules })
}

fn write_switch<'x>(xml: &'x mut Writer, name: &str, value: Option<bool>) -> &'x mut Writer {
    xml.groups(name, value, |xml, value| xml.leaf("Status", STATUSES.name(value)))
}

fn write_rule<'x>(xml: &'x mut Writer, rule: &Rule) -> &'x mut Writer {
    write_filter(xml.leaf("ID", &rule.id).leaves("Priority", rule.priority), &rule.filter);
    xml.leaf("Status", STATUSES.name(rule.enabled));
    xml.groups(SOURCES, rule.kms_objects, |xml, value| write_switch(xml, KMS_OBJECTS, Some(value)));
    write_switch(xml, EXISTING, rule.existing_objects).group("Destination", |xml| {
        let bucket = rule.route.destination.as_deref().unwrap_or_default();
        xml.leaf("Bucket", format_args!("{ARN_PREFIX}{}:{bucket}", rule.route.target));
        xml.leaves("StorageClass", &rule.storage_class);
        xml.groups("EncryptionConfiguration", &rule.kms_key, |xml, key| xml.leaf("ReplicaKmsKeyID", key));
        write_switch(xml, "Metrics", rule.metrics)
    });
    write_switch(xml, MARKERS, rule.delete_markers)
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    let missing = || Code::ReplicationConfigurationNotFoundError.because("The bucket has no replication rules");
    let replication = cx.objects.setting::<Replication>(&cx.bucket).await?.ok_or_else(missing)?;
    let mut xml = Writer::new("ReplicationConfiguration");
    Ok(xml.leaf("Role", &replication.role).groups("Rule", &replication.rules, write_rule).response())
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    store_rules(cx, &payload.xml("ReplicationConfiguration", read).await?).await?;
    response::ok()
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_setting::<Replication>(&cx.bucket, None).await?;
    response::no_content()
}
