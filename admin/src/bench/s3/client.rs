//! The few S3 requests that the benchmark makes, in path style.

use std::ops::Range;

use anyhow::{Context, anyhow, bail, ensure};
use aws_credential_types::Credentials;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tomos_gateway::client::{self, Call, Payload};

use super::Args;
use super::content::Content;
use crate::security::variable;

/// The variables that hold an access key, its secret and its session token, in order of preference.
const KEY_VARIABLES: [(&str, &str, Option<&str>); 2] = [
    ("TOMOS_ACCESS_KEY", "TOMOS_SECRET_KEY", None),
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", Some("AWS_SESSION_TOKEN")),
];

/// A key that a bulk delete left.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Refusal {
    code: String,
    message: String,
}

/// One page of a listing.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct Page {
    pub(super) contents: Vec<Listed>,
    pub(super) common_prefixes: Vec<Folder>,
    pub(super) is_truncated: bool,
}

impl Page {
    /// How many entries it must have, of those `asked` for. A page may end early if it says that more follow.
    pub(super) fn expected_len(&self, asked: u64) -> u64 {
        let given = (self.contents.len() + self.common_prefixes.len()) as u64;
        if self.is_truncated { given.clamp(1, asked) } else { asked }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Listed {
    pub(super) key: String,
    pub(super) size: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Folder {
    pub(super) prefix: String,
}

/// One bucket of one server. No request is tried twice, since that would hide a failure in the figures.
pub(super) struct Client {
    server: client::Client,
    bucket: String,
    region: String,
    sign_payload: bool,
}

pub(super) fn parse<T: DeserializeOwned>(xml: &[u8]) -> anyhow::Result<T> {
    quick_xml::de::from_reader(xml).context("the reply is not the XML that S3 gives")
}

fn key_from_environment() -> anyhow::Result<Credentials> {
    for (access_name, secret_name, token_name) in KEY_VARIABLES {
        let Some(access) = variable(access_name) else { continue };
        let secret =
            variable(secret_name).with_context(|| format!("{access_name} is set, but {secret_name} is not"))?;
        let token = token_name.and_then(variable);
        let is_plain = access.bytes().chain(token.iter().flat_map(|text| text.bytes())).all(|b| b.is_ascii_graphic());
        ensure!(is_plain, "{access_name} or its session token contains a space or a character that no key has");
        return Ok(Credentials::new(access, secret, token, None, "tomos"));
    }
    bail!(
        "no key to sign with: set TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    )
}

impl Client {
    pub(super) fn new(args: &Args) -> anyhow::Result<Self> {
        Ok(Client {
            server: client::Client::new(&args.endpoint, key_from_environment()?, &args.region)?,
            bucket: args.bucket.clone(),
            region: args.region.clone(),
            sign_payload: args.sign_payload,
        })
    }

    pub(super) async fn put(&self, key: &str, content: Content) -> anyhow::Result<()> {
        let sha256 = self.sign_payload.then(|| {
            let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
            content.clone().for_each(|piece| hash.update(&piece));
            hex::encode(hash.finish())
        });
        let payload = Payload::Stream { len: content.left(), pieces: stream::iter(content.map(Ok)).boxed(), sha256 };
        let exchange =
            async { self.server.send(&Call::new(Method::PUT, &self.bucket, key), payload).await?.bytes().await };
        exchange.await.map(drop).with_context(|| format!("PUT {key}"))
    }

    /// Reads an object, or a range of it, and fails unless it is `expected`.
    pub(super) async fn get(&self, key: &str, range: Option<Range<u64>>, mut expected: Content) -> anyhow::Result<()> {
        let mut call = Call::new(Method::GET, &self.bucket, key);
        if let Some(range) = range {
            call = call.header("range", format!("bytes={}-{}", range.start, range.end - 1));
        }
        let exchange = async {
            let mut reply = self.server.send(&call, Payload::default()).await?;
            while let Some(data) = reply.next().await? {
                ensure!(expected.accept(&data), "the server returned other bytes than were written");
            }
            ensure!(expected.left() == 0, "the server returned {} bytes too few", expected.left());
            Ok(())
        };
        exchange.await.with_context(|| format!("GET {key}"))
    }

    /// The XML of a [`Page`], so that parsing it need not count as the server's time.
    pub(super) async fn list(&self, parameters: &[(&str, &str)]) -> anyhow::Result<Bytes> {
        self.call(Method::GET, &[&[("list-type", "2")], parameters].concat(), String::new()).await
    }

    /// Deletes up to 1,000 objects.
    pub(super) async fn delete(&self, objects: &[Listed]) -> anyhow::Result<()> {
        #[derive(Deserialize)]
        struct Outcome {
            #[serde(default, rename = "Error")]
            errors: Vec<Refusal>,
        }
        let entry = |object: &Listed| format!("<Object><Key>{}</Key></Object>", quick_xml::escape::escape(&object.key));
        let document = format!("<Delete><Quiet>true</Quiet>{}</Delete>", objects.iter().map(entry).collect::<String>());
        let outcome: Outcome = parse(&self.call(Method::POST, &[("delete", "")], document).await?)?;
        outcome.errors.first().map_or(Ok(()), |error| Err(anyhow!("{} {}", error.code, error.message)))
    }

    /// Creates the bucket in the client's region.
    pub(super) async fn create_bucket(&self) -> anyhow::Result<()> {
        let document = match self.region.as_str() {
            "us-east-1" => String::new(),
            region => format!(
                "<CreateBucketConfiguration><LocationConstraint>{region}</LocationConstraint></CreateBucketConfiguration>"
            ),
        };
        self.call(Method::PUT, &[], document).await.map(drop)
    }

    /// A request about the bucket, with an XML body or an empty one.
    pub(super) async fn call(&self, method: Method, query: &[(&str, &str)], document: String) -> anyhow::Result<Bytes> {
        let call = query
            .iter()
            .fold(Call::new(method.clone(), &self.bucket, ""), |call, (name, value)| call.query(name, value));
        let exchange = async { self.server.send(&call, Payload::Document(document.into())).await?.bytes().await };
        exchange.await.with_context(|| format!("{method} {}", self.bucket))
    }
}
