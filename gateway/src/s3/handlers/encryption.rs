//! The headers of server-side encryption, and a bucket's default.

use http::HeaderMap;
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use tomos_chunkstore::Secret;

use crate::catalog::{Batch, Record};
use crate::objects::Objects;
use crate::objects::bucket::Bucket;
use crate::objects::encryption::{Cipher, DefaultEncryption, Encryption, KeyChoice};
use crate::objects::settings::{Setting, SettingKind};
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::{Names, decode_base64, encode_base64};
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const ALGORITHM: &str = "x-amz-server-side-encryption";
const KMS_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const CUSTOMER_ALGORITHM: &str = "x-amz-server-side-encryption-customer-algorithm";
const CUSTOMER_KEY_MD5: &str = "x-amz-server-side-encryption-customer-key-md5";

const BLOCKED_TYPES: Names<bool> = Names(&[("NONE", false), ("SSE-C", true)]);

/// Whether a bucket refuses new content under customers' keys.
#[derive(Serialize, Deserialize)]
struct CustomerKeysBlocked(bool);

impl Record for CustomerKeysBlocked {
    const NAME: &'static str = "blocked encryption";
}

impl Setting for CustomerKeysBlocked {
    const KIND: SettingKind = SettingKind::BlockedEncryption;
}

pub(super) async fn check_customer_keys_allowed(cx: &Context<'_>) -> Result<()> {
    match cx.objects.setting(&cx.bucket).await?.as_deref() {
        Some(CustomerKeysBlocked(true)) => Err(Code::AccessDenied.because("The bucket blocks uploads with SSE-C")),
        _ => Ok(()),
    }
}

fn invalid(problem: &'static str) -> S3Error {
    Code::InvalidArgument.because(problem).with("ArgumentName", ALGORITHM)
}

/// The customer's key for the object, or with the prefix `x-amz-copy-source-`, for the source of a copy.
pub(super) fn customer_key(request: &Request, source_prefix: &str) -> Result<Option<Secret>> {
    let header = |name: &str| match source_prefix {
        "" => request.header(name),
        _ => request.header(&name.replacen("x-amz-", source_prefix, 1)),
    };
    let (algorithm, key, md5) =
        match [CUSTOMER_ALGORITHM, "x-amz-server-side-encryption-customer-key", CUSTOMER_KEY_MD5].map(header) {
            [None, None, None] => return Ok(None),
            [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
            _ => return Err(invalid("A customer key needs its algorithm, the key and its MD5")),
        };
    if !request.peer.tls && !request.peer.address.is_loopback() {
        return Err(Code::InvalidRequest.because("A customer key may be sent only over TLS"));
    }
    if algorithm != "AES256" {
        return Err(Code::InvalidEncryptionAlgorithmError
            .because("A customer key's algorithm must be AES256")
            .argument(ALGORITHM, algorithm));
    }
    match decode_base64(key).filter(|key| key.len() == 32 && encode_base64(Md5::digest(key)) == md5) {
        Some(key) => Ok(Some(Secret::new(key))),
        None => Err(invalid("A customer key must be 32 bytes in base64 and match its MD5")),
    }
}

pub(super) fn key_for_reading(request: &Request) -> Result<Option<Secret>> {
    if request.header(ALGORITHM).or(request.header(KMS_KEY)).is_some() {
        return Err(Code::InvalidArgument.because("x-amz-server-side-encryption does not apply to reading"));
    }
    customer_key(request, "")
}

/// Puts the key's own name in place of an alias or an ARN, so that a policy sees the key that will be used.
pub(super) async fn resolve_key_name(objects: &Objects, request: &mut Request) -> Result<()> {
    if let Some(text) = request.header(KMS_KEY) {
        let name = objects.kms_key_name(text).await?;
        request.parts.headers.set(KMS_KEY, name);
    }
    Ok(())
}

/// The KMS key that an algorithm and a key's name choose; `None` for the master key.
fn kms_key(algorithm: &str, name: Option<&str>) -> Result<Option<String>> {
    match (algorithm, name) {
        ("AES256", None) => Ok(None),
        ("aws:kms", Some(name)) => Ok(Some(name.to_owned())),
        ("aws:kms", None) => Err(Code::InvalidArgument.because("aws:kms needs a key's name; see `tomos kms list`")),
        ("aws:kms:dsse" | "aws:fsx" | "aws:backup", _) => Err(S3Error::not_implemented(algorithm)),
        _ => Err(invalid("The encryption must be AES256, or aws:kms with a key's name")),
    }
}

pub(super) async fn for_new_object(cx: &Context<'_>) -> Result<Option<Cipher>> {
    let default = cx.bucket.encryption.as_ref();
    let choice = match (customer_key(cx.request, "")?, cx.request.header(ALGORITHM), cx.request.header(KMS_KEY)) {
        (Some(key), None, None) => check_customer_keys_allowed(cx).await.map(|()| KeyChoice::Customer(key))?,
        (Some(_), _, _) => return Err(invalid("A customer key excludes other encryption")),
        (None, None, None) => match default {
            Some(default) => default.choice(),
            None => return Ok(None),
        },
        (None, algorithm, name) => {
            let inherited =
                default.and_then(|default| default.kms_key.as_deref()).filter(|_| algorithm == Some("aws:kms"));
            kms_key(algorithm.unwrap_or_default(), name.or(inherited))?.map_or(KeyChoice::Managed, KeyChoice::Kms)
        }
    };
    Ok(Some(cx.objects.new_cipher(choice).await?))
}

pub(super) fn set_headers(headers: &mut HeaderMap, encryption: Option<&Encryption>, request: &Request) {
    match encryption {
        None => {}
        Some(Encryption::Managed(_)) => headers.set(ALGORITHM, "AES256"),
        Some(Encryption::Kms(name)) => {
            headers.set(ALGORITHM, "aws:kms");
            headers.set(KMS_KEY, name);
        }
        Some(Encryption::Customer { .. }) => {
            headers.set(CUSTOMER_ALGORITHM, "AES256");
            request.header(CUSTOMER_KEY_MD5).into_iter().for_each(|md5| headers.set(CUSTOMER_KEY_MD5, md5));
        }
    }
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    let blocked = cx.objects.setting::<CustomerKeysBlocked>(&cx.bucket).await?;
    if cx.bucket.encryption.is_none() && blocked.is_none() {
        return Err(
            Code::ServerSideEncryptionConfigurationNotFoundError.because("The bucket has no default encryption")
        );
    }
    let mut xml = Writer::new("ServerSideEncryptionConfiguration");
    xml.group("Rule", |xml| {
        if let Some(DefaultEncryption { kms_key, bucket_key }) = &cx.bucket.encryption {
            let algorithm = if kms_key.is_some() { "aws:kms" } else { "AES256" };
            xml.group("ApplyServerSideEncryptionByDefault", |xml| {
                xml.leaf("SSEAlgorithm", algorithm).leaves("KMSMasterKeyID", kms_key)
            });
            xml.leaf("BucketKeyEnabled", bucket_key);
        }
        xml.groups("BlockedEncryptionTypes", blocked, |xml, it| xml.leaf("EncryptionType", BLOCKED_TYPES.name(it.0)))
    });
    Ok(xml.response())
}

fn read_blocked(types: &Element) -> Result<CustomerKeysBlocked> {
    let blocks =
        |kind: &Element| BLOCKED_TYPES.value(kind.value()).ok_or_else(|| malformed("only SSE-C can be blocked"));
    let each = types.only(&["EncryptionType*"])?.children.iter().map(blocks).collect::<Result<Vec<_>>>()?;
    Ok(CustomerKeysBlocked(each.contains(&true)))
}

fn read_rule(root: &Element) -> Result<(Option<DefaultEncryption>, Option<CustomerKeysBlocked>)> {
    let rule = root.only(&["Rule"])?.required("Rule")?;
    rule.only(&["ApplyServerSideEncryptionByDefault", "BucketKeyEnabled", "BlockedEncryptionTypes"])?;
    let blocked = rule.child("BlockedEncryptionTypes").map(read_blocked).transpose()?;
    if blocked.is_some() && rule.child("ApplyServerSideEncryptionByDefault").is_none() {
        return Ok((None, blocked));
    }
    let apply = rule.required("ApplyServerSideEncryptionByDefault")?.only(&["SSEAlgorithm", "KMSMasterKeyID"])?;
    let name = apply.child("KMSMasterKeyID").map(Element::value).filter(|name| !name.is_empty());
    let kms_key = kms_key(apply.required("SSEAlgorithm")?.value(), name)?;
    Ok((Some(DefaultEncryption { kms_key, bucket_key: rule.parsed("BucketKeyEnabled")?.unwrap_or(false) }), blocked))
}

async fn store(
    cx: &Context<'_>,
    default: Option<DefaultEncryption>,
    blocked: Option<CustomerKeysBlocked>,
) -> Result<()> {
    let change = |bucket: &mut Bucket, batch: &mut Batch| {
        bucket.encryption.clone_from(&default);
        bucket.stage(batch, blocked.as_ref());
    };
    Ok(cx.objects.change_settings(&cx.bucket, change).await?)
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let (mut default, blocked) = payload.xml("ServerSideEncryptionConfiguration", read_rule).await?;
    if matches!(blocked, Some(CustomerKeysBlocked(true))) {
        super::require_upgrade(cx.objects, "Blocking SSE-C").await?;
    }
    if let Some(default) = &mut default {
        // A default whose key is missing would make every later write fail. The first release knows no ARN or alias.
        if let Encryption::Kms(name) = cx.objects.new_cipher(default.choice()).await?.encryption
            && !cx.objects.is_upgraded().await?
        {
            default.kms_key = Some(name);
        }
    }
    store(cx, default, blocked).await?;
    response::ok()
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    store(cx, None, None).await?;
    response::no_content()
}
