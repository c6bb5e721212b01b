//! The admin API's client. It signs with SigV4, so the secret never crosses the network.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::SignableBody;
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use tomos_gateway::client::http::{Pool, escaped, pool, sign};

use super::output::{Output, sanitized};
use crate::api::shapes::{Failure, Page};
use crate::security::{minio_key, secret_variable};

/// How long the server may stay silent.
pub(super) const REPLY_WAIT: Duration = Duration::from_secs(120);
pub(super) const DEFAULT_ADMIN_URL: &str = "http://127.0.0.1:9001";
const MAX_REPLY_BYTES: usize = 64 << 20;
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
    #[arg(default_value = DEFAULT_ADMIN_URL)]
    admin_url: String,
}

impl ClientArgs {
    /// How the user wants results.
    pub(super) fn output(&self) -> Output {
        Output { json: self.json }
    }

    /// A client that acts with the key in the environment.
    pub(super) fn client(&self) -> anyhow::Result<Client> {
        let (access_key, secret) = key_from_environment()?;
        Client::new(&self.admin_url, Credentials::new(access_key, secret, None, None, "tomos"))
    }
}

fn key_from_environment() -> anyhow::Result<(String, String)> {
    let (access_key, secret) = (secret_variable("TOMOS_ACCESS_KEY")?, secret_variable("TOMOS_SECRET_KEY")?);
    // So that the commands work inside a container that was set up for MinIO.
    if access_key.is_none()
        && secret.is_none()
        && let Ok(Some(pair)) = minio_key()
    {
        return Ok(pair);
    }
    let unset = |name| format!("{name} is not set.\n{HOW_TO_GET_A_KEY}");
    Ok((access_key.with_context(|| unset("TOMOS_ACCESS_KEY"))?, secret.with_context(|| unset("TOMOS_SECRET_KEY"))?))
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
    http: Pool<Full<Bytes>>,
    base: String,
    key: Credentials,
}

/// An admin listener's URL, with a scheme and without a slash at its end.
pub(super) fn base_url(url: &str) -> anyhow::Result<String> {
    let base = if url.contains("://") { url.trim_end_matches('/').to_owned() } else { format!("http://{url}") };
    let is_url = base.parse::<Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
    ensure!(is_url, "TOMOS_ADMIN_URL must look like http://HOST:PORT or https://HOST:PORT");
    ensure!(!base.contains('@'), "TOMOS_ADMIN_URL cannot carry a key.\n{HOW_TO_GET_A_KEY}");
    Ok(base)
}

/// What to do about a request that got no reply. The libraries give the cause only as text.
fn remedy(cause: &str) -> &'static str {
    if cause.contains("certificate") {
        "Put a name that the certificate lists in TOMOS_ADMIN_URL, and your own certificate in SSL_CERT_FILE."
    } else if cause.contains("invalid HTTP version") {
        "If the store speaks TLS, put https:// in TOMOS_ADMIN_URL."
    } else {
        "Start `tomos serve`, or set TOMOS_ADMIN_URL to its admin address."
    }
}

impl Client {
    fn new(url: &str, key: Credentials) -> anyhow::Result<Self> {
        let base = base_url(url)?;
        Ok(Client { http: pool(&base.parse()?)?, base, key })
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
                anyhow!("cannot reach {base}: {cause}\n{}", remedy(&cause))
            })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let failure: Failure = self.decode(response).await?;
        let mut message = sanitized(&failure.error.message);
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            message = format!("{message}\n{HOW_TO_GET_A_KEY}");
        }
        bail!(Refusal { status, message })
    }

    fn signed(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Request<Full<Bytes>>> {
        let url = format!("{}/api/v1/{path}", self.base);
        ensure!(
            self.key.access_key_id().bytes().all(|byte| byte.is_ascii_graphic()),
            "TOMOS_ACCESS_KEY contains a space or a character that no access key has"
        );
        let body = Bytes::from(body);
        let request = Request::builder().method(method).uri(url).header(header::CONTENT_TYPE, "application/json");
        let mut request = request.body(Full::from(body.clone()))?;
        sign(&mut request, SignableBody::Bytes(&body), &self.key, "us-east-1")?;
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
