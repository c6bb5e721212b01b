//! Accepting connections for the admin API and the dashboard.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tomos_chunkstore::accept_connections;
use tomos_gateway::s3::TrustedProxies;

const MAX_CONNECTIONS: usize = 512;
const MAX_HEAD_BYTES: usize = 128 << 10;
/// For a TLS handshake, for the head of a request, and for a connection to stay idle.
const HEAD_LIMIT: Duration = Duration::from_secs(60);
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(10);

/// Serves until `stop`, then lets the requests under way finish.
pub(super) async fn serve(
    listener: TcpListener,
    router: Router,
    proxies: TrustedProxies,
    tls: Option<Arc<rustls::ServerConfig>>,
    stop: CancellationToken,
) {
    let on_accept = |socket, peer| {
        let (router, proxies, tls, stop) = (router.clone(), proxies.clone(), tls.clone(), stop.clone());
        async move {
            let Some(tls) = tls.map(TlsAcceptor::from) else {
                return serve_connection(socket, (peer, None), proxies, router, stop).await;
            };
            if let Ok(Ok(stream)) = tokio::time::timeout(HEAD_LIMIT, tls.accept(socket)).await {
                let version = stream.get_ref().1.protocol_version();
                serve_connection(stream, (peer, version), proxies, router, stop).await;
            }
        }
    };
    accept_connections(listener, MAX_CONNECTIONS, (&stop, SHUTDOWN_LIMIT), on_accept).await;
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    (from, tls): (SocketAddr, Option<rustls::ProtocolVersion>),
    proxies: TrustedProxies,
    router: Router,
    stop: CancellationToken,
) {
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
        let client = proxies.client(&mut request, from.ip(), tls);
        // A proxy does not tell its client's port.
        let port = if client.address == from.ip().to_canonical() { from.port() } else { 0 };
        request.extensions_mut().insert(ConnectInfo(SocketAddr::new(client.address, port)));
        request.extensions_mut().insert(client);
        hyper::service::Service::call(&router, request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_LIMIT).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
