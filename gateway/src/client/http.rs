//! What all HTTP clients here share: connections with or without TLS, and SigV4 as S3 uses it. None follows a redirect.

use std::time::{Duration, SystemTime};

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
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::Failure;

const CONNECT_WAIT: Duration = Duration::from_secs(10);
/// Shorter than servers keep an idle connection, so that a request seldom meets one that is closing.
const IDLE_CONNECTION_LIFE: Duration = Duration::from_secs(15);
/// An object's metadata can be several hundred headers.
const MAX_HEADERS: usize = 1024;

/// A pool of connections.
pub type Pool<B> = legacy::Client<HttpsConnector<HttpConnector>, B>;

/// A pool for the server at `uri`. It trusts the system's certificates, or those in `SSL_CERT_FILE`.
pub fn pool<B: Body<Data: Send> + Send>(uri: &Uri) -> Result<Pool<B>, Failure> {
    let is_https = uri.scheme_str() == Some("https");
    let trusted = if is_https { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
    if is_https && trusted.is_empty() {
        return Err(Failure::Unsendable("found no trusted certificates; name a PEM file in SSL_CERT_FILE".into()));
    }
    Ok(pool_with(crate::trust::client_config(trusted)))
}

/// A pool that checks servers as `tls` says.
pub fn pool_with<B: Body<Data: Send> + Send>(tls: rustls::ClientConfig) -> Pool<B> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_WAIT));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls);
    let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
    let mut builder = legacy::Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_CONNECTION_LIFE).http1_max_headers(MAX_HEADERS);
    builder.build(connector)
}

/// Signs a request and its headers. The key and the region must be text that a header can hold.
pub fn sign<B>(
    request: &mut Request<B>,
    body: SignableBody<'_>,
    key: &Credentials,
    region: &str,
) -> Result<(), Failure> {
    let mut settings = SigningSettings::default();
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    let identity = key.clone().into();
    let params = v4::SigningParams::builder().identity(&identity).region(region).name("s3");
    let params = params.time(SystemTime::now()).settings(settings).build().map_err(Failure::unsendable)?.into();
    let headers = request.headers().iter();
    let headers = headers.filter_map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)));
    let signable = SignableRequest::new(request.method().as_str(), request.uri().to_string(), headers, body);
    let signature = signable.and_then(|signable| http_request::sign(signable, &params)).map_err(Failure::unsendable)?;
    signature.into_parts().0.apply_to_request_http1x(request);
    Ok(())
}

/// The text as one segment of a path, or one value of a query.
pub fn escaped(text: &str) -> String {
    crate::s3::encoding::encode_component(text).to_string()
}
