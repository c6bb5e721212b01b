//! The headers of server-side encryption, and a bucket's default.

use http::HeaderMap;
use md5::{Digest, Md5};
use tomos_chunkstore::Secret;

use crate::objects::encryption::{Cipher, DefaultEncryption, Encryption, KeyChoice};
use crate::s3::authorize::Context;
use crate::s3::encoding::{decode_base64, encode_base64};
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::request::Request;
use crate::s3::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer};
use crate::s3::{Result, S3Error};

const ALGORITHM: &str = "x-amz-server-side-encryption";
const KMS_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const CUSTOMER_ALGORITHM: &str = "x-amz-server-side-encryption-customer-algorithm";
const CUSTOMER_KEY_MD5: &str = "x-amz-server-side-encryption-customer-key-md5";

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
            _ => return Err(Code::InvalidArgument.because("A customer key needs its algorithm, the key and its MD5")),
        };
    if !request.peer.tls && !request.peer.address.is_loopback() {
        return Err(Code::InvalidRequest.because("A customer key may be sent only over TLS"));
    }
    if algorithm != "AES256" {
        return Err(Code::InvalidEncryptionAlgorithmError.because("A customer key's algorithm must be AES256"));
    }
    match decode_base64(key).filter(|key| key.len() == 32 && encode_base64(Md5::digest(key)) == md5) {
        Some(key) => Ok(Some(Secret::new(key))),
        None => Err(Code::InvalidArgument.because("A customer key must be 32 bytes in base64 and match its MD5")),
    }
}

pub(super) fn key_for_reading(request: &Request) -> Result<Option<Secret>> {
    if request.header(ALGORITHM).or(request.header(KMS_KEY)).is_some() {
        return Err(Code::InvalidArgument.because("x-amz-server-side-encryption does not apply to reading"));
    }
    customer_key(request, "")
}

/// The named key that an algorithm and a key's name choose; `None` for the master key.
fn kms_key(algorithm: &str, name: Option<&str>) -> Result<Option<String>> {
    match (algorithm, name) {
        ("AES256", None) => Ok(None),
        ("aws:kms", Some(name)) => Ok(Some(name.to_owned())),
        ("aws:kms", None) => Err(Code::InvalidArgument.because("aws:kms needs a key's name; see `tomos kms list`")),
        ("aws:kms:dsse", _) => Err(S3Error::not_implemented("dual-layer encryption")),
        _ => Err(Code::InvalidArgument.because("The encryption must be AES256, or aws:kms with a key's name")),
    }
}

pub(super) async fn for_new_object(cx: &Context<'_>) -> Result<Option<Cipher>> {
    let default = cx.bucket.encryption.as_ref();
    let choice = match (customer_key(cx.request, "")?, cx.request.header(ALGORITHM), cx.request.header(KMS_KEY)) {
        (Some(key), None, None) => KeyChoice::Customer(key),
        (Some(_), _, _) => return Err(Code::InvalidArgument.because("A customer key excludes other encryption")),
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
    let missing =
        || Code::ServerSideEncryptionConfigurationNotFoundError.because("The bucket has no default encryption");
    let DefaultEncryption { kms_key, bucket_key } = cx.bucket.encryption.as_ref().ok_or_else(missing)?;
    let algorithm = if kms_key.is_some() { "aws:kms" } else { "AES256" };
    let mut xml = Writer::new("ServerSideEncryptionConfiguration");
    xml.group("Rule", |xml| {
        xml.group("ApplyServerSideEncryptionByDefault", |xml| {
            xml.leaf("SSEAlgorithm", algorithm).leaves("KMSMasterKeyID", kms_key)
        });
        xml.leaf("BucketKeyEnabled", bucket_key)
    });
    Ok(xml.response())
}

fn read_default(root: &Element) -> Result<DefaultEncryption> {
    let rule = root.only(&["Rule"])?.required("Rule")?;
    if rule
        .child("BlockedEncryptionTypes")
        .is_some_and(|blocked| blocked.children.iter().any(|kind| kind.value() != "NONE"))
    {
        return Err(S3Error::not_implemented("BlockedEncryptionTypes"));
    }
    rule.only(&["ApplyServerSideEncryptionByDefault", "BucketKeyEnabled", "BlockedEncryptionTypes"])?;
    let apply = rule.required("ApplyServerSideEncryptionByDefault")?.only(&["SSEAlgorithm", "KMSMasterKeyID"])?;
    let name = apply.child("KMSMasterKeyID").map(Element::value).filter(|name| !name.is_empty());
    let kms_key = kms_key(apply.required("SSEAlgorithm")?.value(), name)?;
    Ok(DefaultEncryption { kms_key, bucket_key: rule.parsed("BucketKeyEnabled")?.unwrap_or(false) })
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let default = payload.xml("ServerSideEncryptionConfiguration", read_default).await?;
    // A default whose key is missing would make every later write fail.
    cx.objects.new_cipher(default.choice()).await?;
    cx.objects.set_in_bucket(&cx.bucket, |bucket| bucket.encryption = Some(default.clone())).await?;
    response::ok()
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_in_bucket(&cx.bucket, |bucket| bucket.encryption = None).await?;
    response::no_content()
}
