//! Accepting connections and speaking HTTP/1.1 on them. The files below bound, log and count the requests.

pub(super) mod access_log;
pub(super) mod early_response;
pub(super) mod metrics;
pub(super) mod proxies;
pub(super) mod slots;
mod socket;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::EXPECT;
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::{ProtocolVersion, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tomos_chunkstore::accept_connections;

use self::socket::Socket;
use super::S3;
use super::limits::{CONNECTION_BUFFER_BYTES, IDLE_TIMEOUT, LINGER, MAX_CONNECTIONS, SHUTDOWN_GRACE};

impl S3 {
    /// Serves until `stop` is cancelled, then gives the requests under way a bounded time to finish.
    pub async fn serve(&self, listener: TcpListener, tls: Option<Arc<ServerConfig>>, stop: CancellationToken) {
        self.boxed_serving(listener, tls, stop).await;
    }

    /// An `async fn` is compiled into the crate that awaits it. The box keeps the service in this one, which evens out
    /// the build.
    #[inline(never)]
    fn boxed_serving(
        &self,
        listener: TcpListener,
        tls: Option<Arc<ServerConfig>>,
        stop: CancellationToken,
    ) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let accept = |stream, from: SocketAddr| {
                self.clone().serve_connection(stream, from.ip(), tls.clone(), stop.child_token())
            };
            accept_connections(listener, MAX_CONNECTIONS, (&stop, SHUTDOWN_GRACE), accept).await;
        })
    }

    async fn serve_connection(
        self,
        stream: TcpStream,
        from: IpAddr,
        tls: Option<Arc<ServerConfig>>,
        stop: CancellationToken,
    ) {
        let Some(tls) = tls else { return self.serve_http(stream, from, None, &stop).await };
        match stop.run_until_cancelled(timeout(IDLE_TIMEOUT, TlsAcceptor::from(tls).accept(stream))).await {
            Some(Ok(Ok(stream))) => {
                let version = stream.get_ref().1.protocol_version();
                Box::pin(self.serve_http(stream, from, version, &stop)).await
            }
            Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
            _ => {}
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        from: IpAddr,
        tls: Option<ProtocolVersion>,
        stop: &CancellationToken,
    ) {
        let mut socket = Socket::new(stream);
        let interim = socket.interim();
        let service = service_fn(|mut request: http::Request<Incoming>| {
            let peer = self.0.front.proxies.client(&mut request, from, tls);
            let expects = request
                .headers()
                .get(EXPECT)
                .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
            if expects && request.body().is_end_stream() && request.version() == http::Version::HTTP_11 {
                interim.send_continue();
            }
            let s3 = self.clone();
            async move { Ok::<_, Infallible>(s3.respond(request, peer, None).await) }
        });
        let outcome = {
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(CONNECTION_BUFFER_BYTES);
            // With half-closing, a client that has stopped sending still gets its answer.
            builder.half_close(true).writev(true);
            let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut socket), service));
            tokio::select! {
                biased;
                outcome = connection.as_mut() => outcome,
                () = stop.cancelled() => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        if let Err(error) = outcome {
            return tracing::debug!(%error, "a connection ended early");
        }
        stop.run_until_cancelled(timeout(LINGER, tokio::io::copy(&mut socket, &mut tokio::io::sink()))).await;
    }
}
