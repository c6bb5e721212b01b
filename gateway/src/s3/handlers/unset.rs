//! Settings of a bucket that are not built. Each reads as it does on Amazon when it has never been set, since tools
//! such as Terraform read them all. Setting one to that same state succeeds.

use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::response::{self, Response};
use crate::s3::xml::{Element, Writer};
use crate::s3::{Result, S3Error};

enum Unset {
    /// A document's root, and an element with the value that means "off". It is shown if the flag is set.
    Document(&'static str, Option<(&'static str, &'static str, bool)>),
    /// The root of an empty list.
    List(&'static str),
    Missing(Code),
}

pub(in crate::s3) const SUBRESOURCES: [&str; 11] = [
    "abac",
    "accelerate",
    "analytics",
    "default-storage-class",
    "intelligent-tiering",
    "inventory",
    "logging",
    "metadataConfiguration",
    "metadataTable",
    "metrics",
    "requestPayment",
];

fn setting(cx: &Context<'_>) -> (&'static str, Unset) {
    let name = SUBRESOURCES.into_iter().find(|name| cx.request.query.get(name).is_some()).unwrap_or_default();
    let unset = match name {
        "abac" => Unset::Document("AbacStatus", Some(("Status", "Disabled", true))),
        "accelerate" => Unset::Document("AccelerateConfiguration", Some(("Status", "Suspended", false))),
        "default-storage-class" => {
            Unset::Document("DefaultStorageClassConfiguration", Some(("DefaultStorageClass", "STANDARD", true)))
        }
        "logging" => Unset::Document("BucketLoggingStatus", None),

        "requestPayment" => Unset::Document("RequestPaymentConfiguration", Some(("Payer", "BucketOwner", true))),
        "metadataConfiguration" => Unset::Missing(Code::MetadataConfigurationNotFound),
        "metadataTable" => Unset::Missing(Code::MetadataTableConfigurationNotFound),

        _ if cx.request.query.get("id").is_some() => Unset::Missing(Code::NoSuchConfiguration),
        "analytics" => Unset::List("ListBucketAnalyticsConfigurationResult"),
        "inventory" => Unset::List("ListInventoryConfigurationsResult"),
        "metrics" => Unset::List("ListMetricsConfigurationsResult"),
        _ => Unset::List("ListBucketIntelligentTieringConfigurationsOutput"),
    };
    (name, unset)
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    match setting(cx) {
        (_, Unset::Document(root, Some((name, value, true)))) => Ok(Writer::new(root).leaf(name, value).response()),
        (_, Unset::Document(root, _)) => Ok(Writer::new(root).response()),
        (_, Unset::List(root)) => Ok(Writer::new(root).leaf("IsTruncated", false).response()),
        (name, Unset::Missing(code)) => Err(code.because(format!("The bucket has no such setting as ?{name}"))),
    }
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let (name, unset) = setting(cx);
    if let Unset::Document(root, off) = unset {
        let says_off =
            |child: &Element| off.is_some_and(|(name, value, _)| child.name == name && child.value() == value);
        if payload.xml(root, |root| Ok(root.children.iter().all(says_off))).await? {
            return response::ok();
        }
    }
    Err(S3Error::not_implemented(format_args!("?{name}")))
}
