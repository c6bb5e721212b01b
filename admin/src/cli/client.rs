//! The admin API's client. It signs with SigV4, so the secret never crosses the network.

use std::env;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
    sign,
};
use aws_sigv4::sign::v4;
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::output::{Output, inert};
use crate::api::shapes::{Failure, Page};

/// How long the server may stay silent.
pub(super) const REPLY_WAIT: Duration = Duration::from_secs(120);
const CONNECT_WAIT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 64 << 20;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const HOW_TO_GET_A_KEY: &str = "\
Set TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY to an administrator's key.
`tomos serve DIR` prints the lines to paste when it starts, and keeps a root key that it generated in DIR/credentials.";

#[derive(clap::Args)]
pub(super) struct ClientArgs {
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    /// Where the admin API listens
    #[arg(long, global = true, display_order = 101, env = "TOMOS_ADMIN_URL", value_name = "URL")]
    #[arg(default_value = "http://127.0.0.1:9001")]
    admin_url: String,
}

impl ClientArgs {
    /// How the user wants results.
    pub(super) fn output(&self) -> Output {
        Output { json: self.json }
    }

    /// A client that acts with the key in the environment.
    pub(super) fn client(&self) -> anyhow::Result<Client> {
        let variable = |name| {
            let value = env::var(name).ok().filter(|value| !value.is_empty());
            value.with_context(|| format!("{name} is not set.\n{HOW_TO_GET_A_KEY}"))
        };
        let key = Credentials::new(variable("TOMOS_ACCESS_KEY")?, variable("TOMOS_SECRET_KEY")?, None, None, "tomos");
        Client::new(&self.admin_url, key)
    }
}

/// The server's answer to a request that it did not carry out.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    pub status: StatusCode,
    message: String,
}

/// A connection to one admin listener. Paths are relative to `/api/v1/`.
pub(super) struct Client {
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    base: String,
    key: Credentials,
}

/// The text as one segment of a path, or one value of a query.
pub(super) fn escaped(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

impl Client {
    fn new(url: &str, key: Credentials) -> anyhow::Result<Self> {
        let base = if url.contains("://") { url.trim_end_matches('/').to_owned() } else { format!("http://{url}") };
        let uri = base.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let uri = uri.context("TOMOS_ADMIN_URL must look like http://HOST:PORT or https://HOST:PORT")?;
        ensure!(!base.contains('@'), "TOMOS_ADMIN_URL cannot carry a key.\n{HOW_TO_GET_A_KEY}");
        #[expect(deprecated, reason = "ring, the one provider that is built in, has no post-quantum key exchange")]
        let tls = rustls::ClientConfig::builder();
        let tls = if uri.scheme_str() == Some("https") {
            tls.with_native_roots().context("found no trusted certificates; name a PEM file in SSL_CERT_FILE")?
        } else {
            tls.with_root_certificates(rustls::RootCertStore::empty())
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_connect_timeout(Some(CONNECT_WAIT));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth());
        let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
        Ok(Client { http: legacy::Client::builder(TokioExecutor::new()).build(connector), base, key })
    }

    /// Reads one resource.
    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.decode(self.send(Method::GET, path, Vec::new()).await?).await
    }

    /// Reads every page of a list.
    pub(super) async fn list<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<Vec<T>> {
        let mut all: Page<T> = self.get(path).await?;
        let joint = if path.contains('?') { '&' } else { '?' };
        while let Some(after) = all.next {
            let page: Page<T> = self.get(&format!("{path}{joint}after={}", escaped(&after))).await?;
            all.items.extend(page.items);
            all.next = page.next;
        }
        Ok(all.items)
    }

    /// Sends JSON and reads the JSON that comes back.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> anyhow::Result<T> {
        self.decode(self.send(method, path, serde_json::to_vec(body)?).await?).await
    }

    /// Makes a request with no body, and reads the JSON that comes back.
    pub(super) async fn post<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.decode(self.send(Method::POST, path, Vec::new()).await?).await
    }

    /// Makes a request that has no body either way.
    pub(super) async fn act(&self, method: Method, path: &str) -> anyhow::Result<()> {
        self.send(method, path, Vec::new()).await.map(drop)
    }

    /// Makes a request. A reply that is not a success becomes a [`Refusal`].
    pub(super) async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Response<Incoming>> {
        let base = &self.base;
        let response = timeout(REPLY_WAIT, self.http.request(self.signed(method, path, body)?))
            .await
            .map_err(|_| anyhow!("{base} did not answer within {} seconds", REPLY_WAIT.as_secs()))?
            .map_err(|error| {
                let cause = anyhow::Error::new(error).root_cause().to_string();
                anyhow!(
                    "cannot reach {base}: {cause}\nStart `tomos serve`, or set TOMOS_ADMIN_URL to its admin address."
                )
            })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let failure: Failure = self.decode(response).await?;
        let mut message = inert(&failure.error.message);
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            message = format!("{message}\n{HOW_TO_GET_A_KEY}");
        }
        bail!(Refusal { status, message })
    }

    fn signed(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Request<Full<Bytes>>> {
        let url = format!("{}/api/v1/{path}", self.base);
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        let identity = self.key.clone().into();
        let params = v4::SigningParams::builder().identity(&identity).region("us-east-1").name("s3");
        let params = params.time(SystemTime::now()).settings(settings).build()?.into();
        ensure!(
            self.key.access_key_id().bytes().all(|byte| byte.is_ascii_graphic()),
            "TOMOS_ACCESS_KEY contains a space or a character that no access key has"
        );
        let signable = SignableRequest::new(method.as_str(), &url, std::iter::empty(), SignableBody::Bytes(&body))?;
        let (signature, _) = sign(signable, &params)?.into_parts();
        let request = Request::builder().method(method).uri(&url).header(header::CONTENT_TYPE, "application/json");
        let mut request = request.body(Full::from(body))?;
        signature.apply_to_request_http1x(&mut request);
        Ok(request)
    }

    async fn decode<T: DeserializeOwned>(&self, response: Response<Incoming>) -> anyhow::Result<T> {
        let (base, status) = (&self.base, response.status());
        let body = timeout(REPLY_WAIT, Limited::new(response.into_body(), MAX_REPLY_BYTES).collect())
            .await
            .map_err(|_| anyhow!("{base} stopped in the middle of its reply"))?
            .map_err(|error| anyhow!("cannot read the reply of {base}: {error}"))?;
        serde_json::from_slice(&body.to_bytes()).map_err(|error| {
            anyhow!(
                "{base} answered {status} with a reply that this tomos cannot read ({error}).\n\
                 TOMOS_ADMIN_URL must name the admin address, not the S3 one, of a server of the same version."
            )
        })
    }
}
