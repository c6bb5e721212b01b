//! Accepting connections, for every listener of the program.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// A failure to accept most likely means that descriptors have run out, which a busy loop would not bring back.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Runs `converse` on each connection, `most` at once, while others wait in the listener's backlog. After `stop`, those
/// that are open have `grace` to end.
pub async fn accept_connections<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    most: usize,
    (stop, grace): (&CancellationToken, Duration),
    converse: impl Fn(TcpStream, SocketAddr) -> F,
) {
    let mut open = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = open.join_next() => {}
            accepted = listener.accept(), if open.len() < most => match accepted {
                Ok((socket, peer)) => {
                    // This fails only on a connection that is already broken, as its first read will show.
                    let _ = socket.set_nodelay(true);
                    open.spawn(converse(socket, peer));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            },
        }
    }
    drop(listener);
    if timeout(grace, async { while open.join_next().await.is_some() {} }).await.is_err() {
        tracing::warn!(connections = open.len(), "cutting requests that did not finish in time");
        open.shutdown().await;
    }
}
