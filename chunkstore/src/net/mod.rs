//! Reaching a chunk server: by a plain call if it runs in this process, and by the cluster protocol if not.

mod accept;
mod client;
mod frame;
mod handshake;
mod listener;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::ids::{Epoch, ServerId};
use crate::map::Map;
use crate::message::{Authority, Details, Envelope, Failure, Label, Reply, Report, Request, Target};
use crate::secret::Secret;
use crate::server::{Peers, Server};
pub use accept::accept_connections;

const CONNECT_LIMIT: Duration = Duration::from_secs(5);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// How connections are authenticated and, if wanted, encrypted.
pub struct Security {
    pub secret: Secret,
    pub client_tls: Option<Arc<rustls::ClientConfig>>,
    pub server_tls: Option<Arc<rustls::ServerConfig>>,
}

/// The way from this process to every chunk server.
pub struct Network {
    security: Option<Security>,
    locals: RwLock<HashMap<ServerId, Arc<Server>>>,
    remotes: RwLock<HashMap<String, Arc<client::Remote>>>,
    read_only: AtomicBool,
}

impl Network {
    /// Without `security`, only local servers can be reached.
    pub fn new(security: Option<Security>) -> Arc<Network> {
        Arc::new(Network { security, locals: RwLock::default(), remotes: RwLock::default(), read_only: false.into() })
    }

    /// Refuses from now on to send any request that would change a drive.
    pub fn forbid_writes(&self) {
        self.read_only.store(true, Ordering::Relaxed);
    }

    /// Has two servers of this process take each other's ids, for drives that have changed places.
    pub fn swap(&self, one: ServerId, other: ServerId) {
        let mut locals = self.locals.write();
        let moved = [(other, locals.remove(&one)), (one, locals.remove(&other))];
        locals.extend(moved.into_iter().filter_map(|(id, server)| Some((id, server?))));
    }

    /// Makes a server of this process the one with that id.
    pub fn attach(&self, id: ServerId, server: Arc<Server>) {
        self.locals.write().insert(id, server);
    }

    /// Lets go of a server of this process.
    pub async fn detach(&self, id: ServerId) {
        let server = self.locals.write().remove(&id);
        if let Some(server) = server {
            server.shut_down().await;
        }
    }

    /// The servers of this process.
    pub fn attached(&self) -> Vec<ServerId> {
        self.locals.read().keys().copied().collect()
    }

    fn local(&self, id: ServerId) -> Option<Arc<Server>> {
        self.locals.read().get(&id).cloned()
    }

    pub(crate) async fn call(&self, target: &Target, epoch: Epoch, request: Request) -> Result<Reply, Failure> {
        let envelope = Envelope { server: target.server, drive: target.drive, epoch };
        let (limit, is_probe) = (request.time_limit(), matches!(request, Request::Probe(_)));
        let call = async {
            let local = self.local(target.server);
            // A drive of this process that is only read keeps its map in memory.
            let installs = matches!(request, Request::Install(_)) && local.is_none();
            if self.read_only.load(Ordering::Relaxed) && (request.writes() || installs) {
                return Err(Failure::read_only());
            }
            match local {
                Some(server) => server.handle(self, envelope, request).await,
                None => Box::pin(self.call_remote(target, envelope, request)).await,
            }
        };
        tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
            // The connections may lead nowhere any more, which TCP can take many minutes to admit.
            if is_probe && let Some(endpoint) = &target.endpoint {
                self.remotes.write().remove(endpoint);
            }
            Err(Failure::silence(&format!("in {} seconds", limit.as_secs())))
        })
    }

    async fn call_remote(&self, target: &Target, envelope: Envelope, request: Request) -> Result<Reply, Failure> {
        let unreachable = |why: &str| Failure::Unreachable(why.into());
        let endpoint = target.endpoint.as_deref().ok_or_else(|| {
            unreachable("it is a drive inside another `tomos serve`, which must be started with --cluster-listen")
        })?;
        let security = self.security.as_ref().ok_or_else(|| unreachable("TOMOS_CLUSTER_SECRET is not set"))?;
        let known = self.remotes.read().get(endpoint).cloned();
        let remote = known.unwrap_or_else(|| self.remotes.write().entry(endpoint.to_owned()).or_default().clone());
        remote.call(endpoint, security, envelope, request).await
    }

    /// How a server is, whatever drive it has.
    pub async fn probe(&self, target: &Target, authority: Option<Authority>) -> Result<Report, Failure> {
        Ok(self.report(target, Request::Probe(authority)).await?.0)
    }

    /// Labels a server's blank drive.
    pub async fn format(&self, target: &Target, label: Label) -> Result<Report, Failure> {
        Ok(self.report(target, Request::Format(label)).await?.0)
    }

    pub(crate) async fn report(&self, target: &Target, request: Request) -> Result<(Report, Details), Failure> {
        match self.call(target, Epoch::default(), request).await? {
            Reply::Report(report) => Ok((*report, Details::default())),
            Reply::Examined(report, details) => Ok((*report, *details)),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// The newest map that a server was given.
    pub async fn map(&self, target: &Target) -> Result<Option<Arc<Map>>, Failure> {
        match self.call(target, Epoch::default(), Request::GetMap).await? {
            Reply::Map(map) => Ok(map.filter(|map| map.is_valid())),
            _ => Err(Failure::unexpected_reply()),
        }
    }
}

impl Peers for Network {
    fn ask<'a>(&'a self, target: &'a Target, request: Request) -> BoxFuture<'a, Result<Reply, Failure>> {
        Box::pin(self.call(target, Epoch::default(), request))
    }
}

/// Reads bytes from a stranger as a greeting and as a frame, neither of which can succeed without the secret.
#[cfg(any(test, fuzzing))]
pub(crate) async fn take_as_wire(bytes: &[u8]) {
    let signer = frame::Signer::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"a session's key"));
    assert!(frame::Frames::new(bytes, signer).next::<(Envelope, Request)>().await.is_err());
    let mut stream = tokio::io::join(bytes, tokio::io::sink());
    assert!(handshake::as_server(&mut stream, &Secret::new("the secret")).await.is_err());
}
