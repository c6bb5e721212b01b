//! A client of other S3 stores, which import, replication and the benchmark share.
//!
//! A server that is slow, silent or endless costs a bounded time and a bounded amount of memory: each wait here has a
//! limit, and so has each reply that is held whole.

mod failure;
pub mod http;
pub(crate) mod listing;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ::http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri, header};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::SignableBody;
use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use md5::{Digest, Md5};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tomos_chunkstore::Secret;

pub use failure::Failure;
pub(crate) use failure::{backoff, excerpt};

use self::http::Pool;
use crate::catalog::CatalogError;
use crate::objects::{ObjectError, Objects, Protocol, Target, TargetKind};
use crate::s3::encoding::{encode_base64, encode_component, encode_path};
use crate::s3::xml::Element;

/// The longest that a server may take no byte and give none.
const SILENCE: Duration = Duration::from_secs(60);
/// The average that a body must keep up once it has had that long, in bytes a second.
const SLOWEST_RATE: u64 = 4 << 10;
/// Completing a large upload can take minutes, during which a server sends spaces.
const DOCUMENT_WAIT: Duration = Duration::from_secs(900);
const MAX_DOCUMENT_BYTES: usize = 8 << 20;
/// Of any reply that is not a listing or a setting.
const MAX_SHORT_REPLY_BYTES: usize = 64 << 10;
/// About 20 seconds in all, unless the server asks for more.
const ATTEMPTS: u32 = 8;

/// One request, which can be sent again.
#[derive(Clone)]
pub struct Call {
    method: Method,
    bucket: String,
    key: String,
    query: String,
    headers: HeaderMap,
}

impl Call {
    /// About an object, or with an empty key about a bucket, or with neither about the service.
    pub fn new(method: Method, bucket: &str, key: &str) -> Call {
        Call { method, bucket: bucket.to_owned(), key: key.to_owned(), query: String::new(), headers: HeaderMap::new() }
    }

    /// Adds a parameter. An empty value makes it a subresource.
    pub fn query(mut self, name: &str, value: &str) -> Call {
        self.query.extend([if self.query.is_empty() { "?" } else { "&" }, name]);
        if !value.is_empty() {
            self.query.extend(["="].into_iter().chain(encode_component(value)));
        }
        self
    }

    /// Sets a header. A value that is not UTF-8 cannot be signed, so it goes as Amazon returns such values.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Call {
        // Stores disagree on how a tab is signed.
        let value = &value.as_ref().iter().map(|&byte| if byte == b'\t' { b' ' } else { byte }).collect::<Vec<_>>();
        let plain = HeaderValue::from_bytes(value).ok().filter(|_| str::from_utf8(value).is_ok());
        let value = plain.or_else(|| HeaderValue::try_from(format!("=?ISO-8859-1?B?{}?=", encode_base64(value))).ok());
        self.headers.extend(HeaderName::try_from(name).ok().zip(value));
        self
    }

    pub(crate) fn header_if(self, name: &str, value: Option<impl AsRef<[u8]>>) -> Call {
        value.into_iter().fold(self, |call, value| call.header(name, value))
    }

    pub(crate) fn query_if(self, name: &str, value: Option<&str>) -> Call {
        value.into_iter().fold(self, |call, value| call.query(name, value))
    }
}

/// A request's body.
pub enum Payload {
    /// It is signed, and has a `Content-MD5` unless it is empty.
    Document(Bytes),
    /// It is signed only if its hash is given, in hex.
    Stream { len: u64, pieces: BoxStream<'static, io::Result<Bytes>>, sha256: Option<String> },
}

impl Default for Payload {
    fn default() -> Self {
        Payload::Document(Bytes::new())
    }
}

/// A reply whose body is still to come.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Incoming,
    /// Only the time spent waiting for the server counts against it.
    waited: Duration,
    received: u64,
}

/// A header's value, if it is there and is text.
pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

fn too_slow() -> Failure {
    Failure::NoReply("the server is silent, or too slow".into())
}

fn time_for(bytes: u64) -> Duration {
    SILENCE + Duration::from_secs(bytes / SLOWEST_RATE)
}

impl Reply {
    async fn piece(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let frame = timeout(SILENCE, self.body.frame()).await.map_err(|_| too_slow())?;
            let Some(frame) = frame.transpose().map_err(Failure::no_reply)? else { return Ok(None) };
            if let Ok(piece) = frame.into_data() {
                return Ok(Some(piece));
            }
        }
    }

    /// The next piece of an object. The caller knows how many bytes to expect, and stops there.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let began = Instant::now();
        let piece = self.piece().await?;
        self.waited += began.elapsed();
        self.received += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        if self.waited > time_for(self.received) { Err(too_slow()) } else { Ok(piece) }
    }

    /// The whole of a listing or a setting.
    pub async fn bytes(&mut self) -> Result<Bytes, Failure> {
        self.up_to(MAX_DOCUMENT_BYTES, DOCUMENT_WAIT).await
    }

    async fn up_to(&mut self, limit: usize, wait: Duration) -> Result<Bytes, Failure> {
        let (deadline, mut bytes) = (Instant::now() + wait, Vec::new());
        while let Some(piece) = timeout_at(deadline, self.piece()).await.map_err(|_| too_slow())?? {
            if bytes.len() + piece.len() > limit {
                return Err(Failure::Malformed(format!("it has more than {limit} bytes")));
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.into())
    }

    /// The root of its XML, if it has any. An error document is a refusal, even under the status 200.
    async fn root(&mut self, limit: usize) -> Result<Option<Element>, Failure> {
        let bytes = self.up_to(limit, DOCUMENT_WAIT).await?;
        match Element::parse_any(bytes.trim_ascii()).map_err(Failure::malformed)? {
            Some(error) if error.name == "Error" => {
                Err(Failure::refused(self.status, self.headers.clone(), Some(&error)))
            }
            None if !bytes.trim_ascii().is_empty() => Err(Failure::malformed("it is not XML")),
            root => Ok(root),
        }
    }

    /// Its XML, whose root must have this name.
    pub(crate) async fn xml(mut self, name: &str) -> Result<Element, Failure> {
        let limit = if name.starts_with("List") { MAX_DOCUMENT_BYTES } else { MAX_SHORT_REPLY_BYTES };
        let root = self.root(limit).await?.filter(|root| root.name == name);
        root.ok_or_else(|| Failure::malformed(format!("it has no <{name}>")))
    }

    /// The headers of a reply that should have nothing else to say.
    pub(crate) async fn done(mut self) -> Result<HeaderMap, Failure> {
        match self.root(MAX_SHORT_REPLY_BYTES).await? {
            None => Ok(self.headers),
            Some(root) => Err(Failure::malformed(format!("it has a <{}>", root.name))),
        }
    }
}

/// One server, and a key for it.
pub struct Client {
    pool: Pool<UnsyncBoxBody<Bytes, io::Error>>,
    url: Uri,
    key: Credentials,
    region: String,
    virtual_hosted: bool,
}

impl Client {
    /// It names buckets in the path.
    pub fn new(url: &Uri, key: Credentials, region: &str) -> Result<Client, Failure> {
        Ok(Client { pool: http::pool(url)?, url: url.clone(), key, region: region.to_owned(), virtual_hosted: false })
    }

    pub(crate) fn of_remote(remote: &Target, secret: Option<&Secret>) -> Result<Client, Failure> {
        let (Protocol::S3 { region, access_key, virtual_hosted }, Some(secret)) = (&remote.protocol, secret) else {
            return Err(Failure::unsendable("it is not a remote with a key"));
        };
        let key = Credentials::new(access_key, String::from_utf8_lossy(secret.expose()), None, None, "tomos");
        let client = Client::new(&remote.url.parse().map_err(Failure::unsendable)?, key, region)?;
        Ok(Client { virtual_hosted: *virtual_hosted, ..client })
    }

    /// For the remote of that name, or else why there can be none. Only the outer error may pass by itself.
    pub(crate) async fn for_remote(objects: &Objects, name: &str) -> Result<Result<Client, String>, CatalogError> {
        Ok(match objects.target_with_secret(TargetKind::Remote, name).await {
            Ok(Some((remote, secret))) => {
                Client::of_remote(&remote, secret.as_ref()).map_err(|failure| failure.to_string())
            }
            Ok(None) => Err(TargetKind::Remote.missing(name)),
            Err(ObjectError::Catalog(error)) => return Err(error),
            Err(error) => Err(error.to_string()),
        })
    }

    fn url_of(&self, Call { bucket, key, query, .. }: &Call) -> String {
        let (scheme, host) =
            (self.url.scheme_str().unwrap_or("http"), self.url.authority().map_or("", |it| it.as_str()));
        let (name, path) = (encode_component(bucket), encode_path(key));
        match (self.virtual_hosted && !bucket.is_empty(), key.is_empty()) {
            (true, _) => format!("{scheme}://{name}.{host}/{path}{query}"),
            (false, true) => format!("{scheme}://{host}/{name}{query}"),
            (false, false) => format!("{scheme}://{host}/{name}/{path}{query}"),
        }
    }

    /// Sends a request once. A status that is not a success is a [`Failure::Refused`].
    pub async fn send(&self, call: &Call, payload: Payload) -> Result<Reply, Failure> {
        let request = Request::builder().method(&call.method).uri(self.url_of(call));
        let mut request = request.body(UnsyncBoxBody::default()).map_err(Failure::unsendable)?;
        request.headers_mut().clone_from(&call.headers);
        let sent = Arc::new(AtomicU64::new(0));
        let (len, hash) = match payload {
            Payload::Document(bytes) => {
                if !bytes.is_empty() {
                    let md5 = HeaderValue::try_from(encode_base64(Md5::digest(&bytes))).map_err(Failure::unsendable)?;
                    request.headers_mut().insert("content-md5", md5);
                }
                let hash = hex::encode(ring::digest::digest(&ring::digest::SHA256, &bytes));
                *request.body_mut() = Full::new(bytes.clone()).map_err(io::Error::other).boxed_unsync();
                (bytes.len() as u64, SignableBody::Precomputed(hash))
            }
            Payload::Stream { len, pieces, sha256 } => {
                let sent = sent.clone();
                let pieces = pieces.inspect_ok(move |piece| _ = sent.fetch_add(piece.len() as u64, Relaxed));
                *request.body_mut() = StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync();
                (len, sha256.map_or(SignableBody::UnsignedPayload, SignableBody::Precomputed))
            }
        };
        if matches!(call.method, Method::PUT | Method::POST) {
            request.headers_mut().insert(header::CONTENT_LENGTH, len.into());
        }
        http::sign(&mut request, hash, &self.key, &self.region)?;
        // No reply is due while the body is still going out, so the wait goes on for as long as that keeps up.
        let (began, mut before) = (Instant::now(), 0);
        let mut response = std::pin::pin!(self.pool.request(request));
        let (head, body) = loop {
            if let Ok(response) = timeout(SILENCE, &mut response).await {
                break response.map_err(Failure::no_reply)?.into_parts();
            }
            let now = sent.load(Relaxed);
            if std::mem::replace(&mut before, now) == now || began.elapsed() > time_for(now) {
                return Err(too_slow());
            }
        };
        let mut reply = Reply { status: head.status, headers: head.headers, body, waited: Duration::ZERO, received: 0 };
        if reply.status.is_success() {
            return Ok(reply);
        }
        let document = reply.up_to(MAX_SHORT_REPLY_BYTES, SILENCE).await.unwrap_or_default();
        Err(Failure::refused(reply.status, reply.headers, Element::parse_any(&document).ok().flatten().as_ref()))
    }

    /// Sends a request with no body, and reads the XML that comes back.
    pub(crate) async fn fetch(&self, call: &Call, root: &str) -> Result<Element, Failure> {
        self.send(call, Payload::default()).await?.xml(root).await
    }
}

/// Tries again, with pauses, for as long as the failure is transient and attempts are left.
pub(crate) async fn retrying<T, F: Future<Output = Result<T, Failure>>>(attempt: impl Fn() -> F) -> Result<T, Failure> {
    let mut failures = 0;
    loop {
        failures += 1;
        match attempt().await {
            Err(failure) if failure.is_transient() && failures < ATTEMPTS => sleep(failure.pause(failures)).await,
            outcome => return outcome,
        }
    }
}
