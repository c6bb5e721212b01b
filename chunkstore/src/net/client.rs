//! Calls to a chunk server in another process, many at a time over a few lasting connections.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::frame::{self, Frames, Signer};
use super::{CONNECT_LIMIT, Security, Stream, handshake};
use crate::message::{Envelope, Failure, Lane, Reply, Request};

const MAX_QUEUED: usize = 32;

type Answer = Result<Reply, Failure>;
/// The calls that wait for an answer; `None` once the connection is lost.
type Waiting = Arc<Mutex<Option<HashMap<u64, oneshot::Sender<Answer>>>>>;

/// A server's connections, one for each lane.
#[derive(Default)]
pub(super) struct Remote([tokio::sync::Mutex<Option<Arc<Connection>>>; Lane::COUNT]);

impl Remote {
    pub(super) async fn call(
        &self,
        endpoint: &str,
        security: &Security,
        envelope: Envelope,
        request: Request,
    ) -> Answer {
        let connection = {
            let mut slot = self.0[request.lane() as usize].lock().await;
            match slot.as_ref().filter(|connection| connection.waiting.lock().is_some()) {
                Some(connection) => connection.clone(),
                None => slot.insert(Arc::new(Connection::open(endpoint, security).await?)).clone(),
            }
        };
        connection.call(envelope, request).await
    }
}

struct Connection {
    queue: mpsc::Sender<(u64, (Envelope, Request), ())>,
    waiting: Waiting,
    calls: AtomicU64,
    _task: AbortOnDropHandle<()>,
}

/// Forgets a call when its caller stops waiting.
struct Registration<'a> {
    waiting: &'a Waiting,
    call: u64,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.waiting.lock().as_mut().map(|waiting| waiting.remove(&self.call));
    }
}

async fn dial(endpoint: &str, security: &Security) -> io::Result<(Box<dyn Stream>, handshake::SessionKeys)> {
    let socket = TcpStream::connect(endpoint).await?;
    socket.set_nodelay(true)?;
    let mut stream: Box<dyn Stream> = match &security.client_tls {
        None => Box::new(socket),
        Some(config) => {
            let host = endpoint.rsplit_once(':').map_or(endpoint, |(host, _)| host).trim_matches(['[', ']']);
            let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
            let secured = tokio_rustls::TlsConnector::from(config.clone()).connect(name, socket).await;
            Box::new(secured.map_err(|error| io::Error::other(format!("TLS failed: {error}")))?)
        }
    };
    let keys = handshake::as_client(&mut stream, &security.secret).await?;
    Ok((stream, keys))
}

impl Connection {
    async fn open(endpoint: &str, security: &Security) -> Result<Connection, Failure> {
        let (stream, keys) = match tokio::time::timeout(CONNECT_LIMIT, dial(endpoint, security)).await {
            Ok(Ok(opened)) => opened,
            Ok(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => {
                return Err(Failure::Unreachable("it hung up; is it a Tomos chunk server?".into()));
            }
            Ok(Err(error)) => return Err(Failure::Unreachable(format!("cannot connect: {error}"))),
            Err(_) => return Err(Failure::silence("to a new connection")),
        };
        let (reader, writer) = tokio::io::split(stream);
        let (queue, queued) = mpsc::channel(MAX_QUEUED);
        let waiting: Waiting = Arc::new(Mutex::new(Some(HashMap::new())));
        let answered = waiting.clone();
        let task = tokio::spawn(async move {
            let mut frames = Frames::new(reader, Signer::new(keys.receive));
            let deliver = async {
                while let Ok((call, answer)) = frames.next::<Answer>().await {
                    if let Some(caller) = answered.lock().as_mut().and_then(|waiting| waiting.remove(&call)) {
                        let _ = caller.send(answer.flatten());
                    }
                }
            };
            tokio::select! {
                () = deliver => {}
                _ = frame::send_all(writer, Signer::new(keys.send), queued) => {}
            }
            *answered.lock() = None;
        });
        Ok(Connection { queue, waiting, calls: AtomicU64::new(0), _task: AbortOnDropHandle::new(task) })
    }

    async fn call(&self, envelope: Envelope, request: Request) -> Answer {
        let lost = || Failure::Unreachable("the connection was lost".into());
        let (call, (answer, answered)) = (self.calls.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        self.waiting.lock().as_mut().ok_or_else(lost)?.insert(call, answer);
        let _registration = Registration { waiting: &self.waiting, call };
        self.queue.send((call, (envelope, request), ())).await.map_err(|_| lost())?;
        answered.await.map_err(|_| lost())?
    }
}
