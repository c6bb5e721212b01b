//! What the binary's HTTP clients share: connections with or without TLS, and SigV4 as S3 uses it.

use std::time::{Duration, SystemTime};

use anyhow::ensure;
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    self, PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4;
use http::{Request, Uri};
use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const CONNECT_WAIT: Duration = Duration::from_secs(10);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A pool of connections.
pub(crate) type HttpClient<B> = legacy::Client<HttpsConnector<HttpConnector>, B>;

/// A client for the server at `uri`. It trusts the system's certificates, or those in `SSL_CERT_FILE`.
pub(crate) fn client<B: Body<Data: Send> + Send>(uri: &Uri) -> anyhow::Result<HttpClient<B>> {
    let is_https = uri.scheme_str() == Some("https");
    let trusted = if is_https { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
    ensure!(!(is_https && trusted.is_empty()), "found no trusted certificates; name a PEM file in SSL_CERT_FILE");
    Ok(client_with(tomos_gateway::trust::client_config(trusted)))
}

pub(crate) fn client_with<B: Body<Data: Send> + Send>(tls: rustls::ClientConfig) -> HttpClient<B> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_WAIT));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls);
    let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
    legacy::Client::builder(TokioExecutor::new()).build(connector)
}

/// Whether a URL names a server, and nothing on it.
pub(crate) fn is_origin(url: &str) -> bool {
    url.parse().is_ok_and(|uri: Uri| {
        matches!(uri.scheme_str(), Some("http" | "https")) && uri.path() == "/" && uri.query().is_none()
    })
}

/// Signs a request and its headers. The key and the region must be text that a header can hold.
pub(crate) fn sign<B>(
    request: &mut Request<B>,
    body: SignableBody<'_>,
    key: &Credentials,
    region: &str,
) -> anyhow::Result<()> {
    let mut settings = SigningSettings::default();
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    let identity = key.clone().into();
    let params = v4::SigningParams::builder().identity(&identity).region(region).name("s3");
    let params = params.time(SystemTime::now()).settings(settings).build()?.into();
    let headers = request.headers().iter().filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
    let signable = SignableRequest::new(request.method().as_str(), request.uri().to_string(), headers, body)?;
    let (signature, _) = http_request::sign(signable, &params)?.into_parts();
    signature.apply_to_request_http1x(request);
    Ok(())
}

/// The text as one segment of a path, or one value of a query.
pub(crate) fn escaped(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}
