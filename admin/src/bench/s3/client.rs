//! The few S3 requests that the benchmark makes, in path style.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::SignableBody;
use base64::Engine;
use bytes::Bytes;
use futures_util::stream;
use http::{Method, Request, Response, StatusCode, header, request};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use md5::{Digest, Md5};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::Args;
use super::content::Content;
use crate::outbound::{self, HttpClient, escaped};
use crate::security::variable;

/// A request may take this long, and a second more for each [`SLOWEST_RATE`] bytes.
const REQUEST_WAIT: Duration = Duration::from_secs(120);
const SLOWEST_RATE: u64 = 256 << 10;
const MAX_XML_BYTES: usize = 16 << 20;
/// The variables that hold an access key, its secret and its session token, in order of preference.
const KEY_VARIABLES: [(&str, &str, Option<&str>); 2] = [
    ("TOMOS_ACCESS_KEY", "TOMOS_SECRET_KEY", None),
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", Some("AWS_SESSION_TOKEN")),
];

type Body = UnsyncBoxBody<Bytes, Infallible>;

/// An error document, or one key's entry in the reply to a bulk delete.
#[derive(Debug, Default, Deserialize, thiserror::Error)]
#[serde(default, rename_all = "PascalCase")]
#[error("{}", format!("{status} {code} {message}").trim())]
pub(super) struct Refusal {
    #[serde(skip)]
    pub(super) status: StatusCode,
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
    /// How many entries it owes, of those `asked` for. A page may end early if it says that more follow.
    pub(super) fn due(&self, asked: u64) -> u64 {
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

/// One bucket of one server.
pub(super) struct Client {
    http: HttpClient<Body>,
    /// The bucket's URL.
    base: String,
    key: Credentials,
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
            key: key_from_environment()?,
            http: outbound::client(&args.endpoint)?,
            base: format!("{}{}", args.endpoint, args.bucket),
            region: args.region.clone(),
            sign_payload: args.sign_payload,
        })
    }

    /// Keys here and in [`Client::get`] are the benchmark's own, which need no escaping.
    pub(super) async fn put(&self, key: &str, content: Content) -> anyhow::Result<()> {
        let len = content.left();
        let hash = if self.sign_payload {
            let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
            content.clone().for_each(|piece| hash.update(&piece));
            SignableBody::Precomputed(hex::encode(hash.finish()))
        } else {
            SignableBody::UnsignedPayload
        };
        let request = Request::put(format!("{}/{key}", self.base)).header(header::CONTENT_LENGTH, len);
        let body = StreamBody::new(stream::iter(content.map(|piece| Ok(Frame::data(piece))))).boxed_unsync();
        let exchange = async { collect(self.send(request, body, hash).await?).await };
        within(len, exchange).await.map(drop).with_context(|| format!("PUT {key}"))
    }

    /// Reads an object, or a range of it, and fails unless it is `expected`.
    pub(super) async fn get(&self, key: &str, range: Option<Range<u64>>, mut expected: Content) -> anyhow::Result<()> {
        let len = expected.left();
        let mut request = Request::get(format!("{}/{key}", self.base));
        if let Some(range) = range {
            request = request.header(header::RANGE, format!("bytes={}-{}", range.start, range.end - 1));
        }
        let exchange = async {
            let mut body = self.send(request, Body::default(), SignableBody::empty()).await?.into_body();
            while let Some(frame) = body.frame().await {
                let Ok(data) = frame?.into_data() else { continue };
                ensure!(expected.accept(&data), "the server returned other bytes than were written");
            }
            ensure!(expected.left() == 0, "the server returned {} bytes too few", expected.left());
            Ok(())
        };
        within(len, exchange).await.with_context(|| format!("GET {key}"))
    }

    /// The XML of a [`Page`], so that parsing it need not count as the server's time.
    pub(super) async fn list(&self, parameters: &[(&str, &str)]) -> anyhow::Result<Bytes> {
        let pairs = parameters.iter().map(|(name, value)| format!("&{name}={}", escaped(value)));
        self.call(Method::GET, &format!("?list-type=2{}", pairs.collect::<String>()), String::new()).await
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
        let outcome: Outcome = parse(&self.call(Method::POST, "?delete", document).await?)?;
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
        self.call(Method::PUT, "", document).await.map(drop)
    }

    /// A request about the bucket, with an XML body or an empty one.
    pub(super) async fn call(&self, method: Method, query: &str, document: String) -> anyhow::Result<Bytes> {
        let document = Bytes::from(document);
        let mut request = Request::builder().method(&method).uri(format!("{}{query}", self.base));
        if method == Method::POST {
            request = request.header("content-md5", base64::prelude::BASE64_STANDARD.encode(Md5::digest(&document)));
        }
        if method == Method::POST || method == Method::PUT {
            request = request.header(header::CONTENT_LENGTH, document.len());
        }
        let body = Full::new(document.clone()).boxed_unsync();
        let exchange = async { collect(self.send(request, body, SignableBody::Bytes(&document)).await?).await };
        within(0, exchange).await.with_context(|| format!("{method} {}", self.base))
    }

    /// A reply that is not a success becomes a [`Refusal`].
    async fn send(
        &self,
        request: request::Builder,
        body: Body,
        hash: SignableBody<'_>,
    ) -> anyhow::Result<Response<Incoming>> {
        let mut request = request.body(body)?;
        outbound::sign(&mut request, hash, &self.key, &self.region)?;
        let response = self.http.request(request).await;
        let response = response.map_err(|error| anyhow!("no reply: {}", anyhow::Error::new(error).root_cause()))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        bail!(Refusal { status, ..parse(&collect(response).await?).unwrap_or_default() })
    }
}

async fn collect(response: Response<Incoming>) -> anyhow::Result<Bytes> {
    let body = Limited::new(response.into_body(), MAX_XML_BYTES).collect().await;
    Ok(body.map_err(|error| anyhow!("cannot read the reply: {error}"))?.to_bytes())
}

async fn within<T>(bytes: u64, exchange: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let limit = REQUEST_WAIT + Duration::from_secs(bytes / SLOWEST_RATE);
    timeout(limit, exchange).await.map_err(|_| anyhow!("not finished within {} seconds", limit.as_secs()))?
}
