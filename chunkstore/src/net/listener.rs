//! Answering the cluster protocol for the servers of this process.
//!
//! - No frame is read until the peer has proved that it knows the cluster's secret, for which it has `CONNECT_LIMIT`.
//!   That proof is the only authorisation: such a peer may send any request.
//! - A call holds a permit from before its frame is read until its reply is written. So a peer that sends faster than
//!   it reads is made to wait, and ties up at most `MAX_CALLS` messages.
//! - A shard that arrives is checked here, since the frame's tag does not cover it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::frame::{self, Frames, Signer};
use super::{CONNECT_LIMIT, Network, Security, Stream, accept_connections, handshake};
use crate::journal_files::protocol::{self as journal, Answer};
use crate::level::Level;
use crate::message::{Envelope, Failure, Reply, Request};
use crate::server::Server;

const MAX_CONNECTIONS: usize = 8192;
/// Requests of one connection that are being served or whose replies are not yet sent.
const MAX_CALLS: usize = 64;
/// A connection that says nothing for this long is dropped; its peer may be gone without a word.
const IDLE_LIMIT: Duration = Duration::from_secs(900);

impl Network {
    /// Serves until cancelled. Requests go to the local server that they name, or all to `sole` if there is one.
    pub async fn listen(self: Arc<Self>, listener: TcpListener, sole: Option<Arc<Server>>, stop: CancellationToken) {
        self.boxed_listening(listener, sole, stop).await;
    }

    /// An `async fn` is compiled into the crate that awaits it. The box keeps the server in this one, which evens out the build.
    #[inline(never)]
    fn boxed_listening(
        self: Arc<Self>,
        listener: TcpListener,
        sole: Option<Arc<Server>>,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        Box::pin(self.accept_all(listener, sole, stop))
    }

    async fn accept_all(self: Arc<Self>, listener: TcpListener, sole: Option<Arc<Server>>, stop: CancellationToken) {
        let converse = |socket, peer| {
            let (network, sole, stop) = (self.clone(), sole.clone(), stop.clone());
            async move {
                if let Some(Err(error)) = stop.run_until_cancelled(network.converse(socket, sole)).await
                    && matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData)
                {
                    tracing::warn!(%peer, %error, "refused a cluster connection");
                }
            }
        };
        accept_connections(listener, MAX_CONNECTIONS, (&stop, CONNECT_LIMIT), converse).await;
    }

    async fn converse(self: Arc<Self>, socket: TcpStream, sole: Option<Arc<Server>>) -> io::Result<()> {
        let security = self.security.as_ref().ok_or_else(|| io::Error::other("there is no cluster secret"))?;
        let (stream, keys) = tokio::time::timeout(CONNECT_LIMIT, accept(socket, security)).await??;
        let (reader, writer) = tokio::io::split(stream);
        let ((replies, queued), level) = (mpsc::channel(MAX_CALLS), keys.level);
        let (mut frames, calls) = (Frames::new(reader, Signer::new(keys.receive)), Arc::new(Semaphore::new(MAX_CALLS)));
        let serve = async {
            loop {
                let permit = calls.clone().acquire_owned().await.map_err(io::Error::other)?;
                let (call, message) = tokio::time::timeout(IDLE_LIMIT, frames.next()).await??;
                let (network, sole, replies) = (self.clone(), sole.clone(), replies.clone());
                let reads_one_block = matches!(&message, Ok((_, Request::Read { stripes, .. })) if stripes.len() == 1);
                let mut reply = Box::pin(async move {
                    let answer = match message {
                        Ok((envelope, request)) => network.answer(sole, level, envelope, request).await,
                        Err(unknown) => Err(unknown),
                    };
                    let _ = replies.send((call, answer, permit)).await;
                });
                // A block that the page cache has is not worth a task, which might wake another thread.
                if !reads_one_block || futures_util::poll!(&mut reply).is_pending() {
                    tokio::spawn(reply);
                }
            }
        };
        tokio::select! {
            ended = serve => ended,
            ended = frame::send_all(writer, Signer::new(keys.send), queued) => ended,
        }
    }

    /// The answer to a request that came from outside this process, from a release that knows `level`. One that is
    /// older than the drive's format can learn that it is, and do nothing else.
    pub(crate) async fn answer(
        &self,
        sole: Option<Arc<Server>>,
        level: Level,
        envelope: Envelope,
        request: Request,
    ) -> Result<Reply, Failure> {
        if matches!(&request, Request::Put { stored, .. } if !stored.is_intact()) {
            return Err(Failure::Damaged);
        }
        let server = sole.or_else(|| self.local(envelope.server));
        let absent = || Failure::NoDrive("that address is a `tomos serve`, which has no such drive".into());
        let server = server.ok_or_else(absent)?;
        let request = match request {
            request if level >= server.level() => request,
            // From these two, an older gateway that is still running learns that it was replaced, and stops serving.
            // One that is starting has no authority yet, and gets the refusal.
            Request::Probe(Some(_)) => Request::Probe(None),
            Request::Journal(_) => return Ok(Reply::Journal(journal::Reply(Answer::Fenced))),
            _ => {
                let level = server.level();
                return Err(Failure::Unusable(format!("the store was raised to format level {level}; upgrade tomos")));
            }
        };
        match server.handle(self, envelope, request).await? {
            Reply::Examined(report, _) if level == Level::FIRST => Ok(Reply::Report(report)),
            reply => Ok(reply),
        }
    }
}

async fn accept(socket: TcpStream, security: &Security) -> io::Result<(Box<dyn Stream>, handshake::SessionKeys)> {
    let mut stream: Box<dyn Stream> = match &security.server_tls {
        None => Box::new(socket),
        Some(config) => Box::new(tokio_rustls::TlsAcceptor::from(config.clone()).accept(socket).await?),
    };
    let keys = handshake::as_server(&mut stream, &security.secret).await?;
    Ok((stream, keys))
}
