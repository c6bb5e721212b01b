//! S3 over HTTP.
//!
//! A request goes through `dispatch`: it is parsed, authenticated once, matched to a row of the table in `operations`,
//! authorised as that row says, and only then given to a handler.
//!
//! | Step | Where |
//! |---|---|
//! | connections, the bound on requests, the access log and metrics | `server` |
//! | reading a request's head and body, and writing a response | `protocol`, `payload`, `xml`, `error` |
//! | who is calling | `auth` |
//! | which operation it is | `routing`, `operations` |
//! | whether the caller may | `authorize`, `policy` |
//! | doing it | `handlers`; `endpoints` for STS, websites and health checks |

mod auth;
mod authorize;
mod dispatch;
mod endpoints;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handlers;
mod limits;
mod manage;
mod operations;
mod payload;
mod policy;
mod protocol;
mod routing;
mod server;
#[cfg(test)]
mod tests;
pub(crate) mod xml;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Method};
use http_body::Body;
use prometheus_client::registry::Registry;

pub use auth::verify_signature;
pub use error::S3Error;
pub(crate) use handlers::cause::REPLICA_HEADER;
pub use handlers::cors::CorsOrigins;
pub(crate) use handlers::metadata::{CLASSES, REDIRECT, STORAGE_CLASS, stored_headers};
pub use protocol::hosts::Domains;
pub(crate) use protocol::request::check_key;
pub use protocol::response::ResponseBody;
pub(crate) use protocol::{checksums, encoding};
pub use server::access_log::AccessLog;
pub use server::metrics::Totals;
pub use server::proxies::{TlsVersion, TrustedProxies};

use self::server::metrics::Metrics;
use self::server::slots::RequestSlots;
use crate::identity::Identity;
use crate::objects::Objects;

type Result<T, E = S3Error> = std::result::Result<T, E>;

/// How the service is addressed.
#[derive(Clone, Debug, Default)]
pub struct S3Options {
    /// With this, `BUCKET.DOMAIN` names a bucket. It is read as [`Domains`], and names nothing if that fails.
    pub domain: Option<String>,
}

/// What stands between the service and its clients.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Front {
    /// `BUCKET.DOMAIN` names a bucket.
    pub domains: Domains,
    /// `BUCKET.DOMAIN` names a bucket's website.
    pub website_domains: Domains,
    pub proxies: TrustedProxies,
    pub cors_origins: CorsOrigins,
    pub access_log: Option<AccessLog>,
    /// Where a browser that has come to the wrong port is sent.
    pub dashboard_port: Option<u16>,
}

/// Where a request came from, which policies may ask.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
}

/// The S3 service.
#[derive(Clone)]
pub struct S3(Arc<Service>);

struct Service {
    objects: Objects,
    identity: Identity,
    front: Front,
    metrics: Metrics,
    slots: RequestSlots,
    budgets: Arc<payload::Budgets>,
}

impl S3 {
    /// A service that is not yet listening.
    pub fn new(objects: Objects, identity: Identity, options: S3Options) -> Self {
        let domains = options.domain.and_then(|text| text.parse().ok()).unwrap_or_default();
        S3::behind(objects, identity, Front { domains, ..Front::default() })
    }

    /// Like [`S3::new`], with websites and proxies.
    pub fn behind(objects: Objects, identity: Identity, front: Front) -> Self {
        S3(Arc::new(Service {
            objects,
            identity,
            front,
            metrics: Metrics::new(),
            slots: RequestSlots::new(),
            budgets: Arc::default(),
        }))
    }

    /// Adds the service's metrics, whose names begin with `s3_`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.0.metrics.register(registry);
    }

    /// Sums over all requests since the start.
    pub fn totals(&self) -> Totals {
        self.0.metrics.totals()
    }

    /// Serves one path-style request in process, as the holder of `access_key`, with no signature.
    /// It counts as coming from loopback unless it has a [`Peer`] among its extensions.
    pub async fn call_as<B>(&self, access_key: &str, request: http::Request<B>) -> http::Response<ResponseBody>
    where
        B: Body<Data = Bytes> + Send + 'static,
    {
        let (mut parts, body) = request.into_parts();
        if !parts.headers.contains_key(CONTENT_LENGTH) {
            match body.size_hint().exact() {
                Some(len) => parts.headers.insert(CONTENT_LENGTH, len.into()),
                None => parts.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
            };
        }
        let peer = parts.extensions.get().copied().unwrap_or(Peer { address: Ipv4Addr::LOCALHOST.into(), tls: false });
        let is_head = parts.method == Method::HEAD;
        let response = self.respond(http::Request::from_parts(parts, body), peer, Some(access_key)).await;
        if is_head { response.map(|_| ResponseBody::default()) } else { response }
    }

    /// A URL under `base_url` that reads an object as the holder of `access_key`, for at most a week.
    pub async fn presign_get(
        &self,
        access_key: &str,
        base_url: &str,
        bucket: &str,
        key: &str,
        version: Option<&str>,
        expires: Duration,
    ) -> Result<String> {
        let credential = auth::find_credential(&self.0.identity, access_key).await?;
        auth::presign_get(&credential, base_url, &format!("/{bucket}/{key}"), version, expires)
    }
}
