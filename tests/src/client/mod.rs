//! A small S3 client that shares no code with the server, and can break the rules on purpose.

mod bucket;
mod connection;
mod request;
mod response;
mod signer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use bucket::Bucket;
pub use connection::Connection;
pub use request::Request;
pub use response::Response;
pub use signer::Signer;

/// An address and a key. It speaks plain HTTP, on a new connection for each request, and never retries.
#[derive(Clone, Debug)]
pub struct Client {
    address: SocketAddr,
    access_key: String,
    secret_key: String,
    /// Where every second request goes, and the count of requests made.
    alternate: Option<(SocketAddr, Arc<AtomicUsize>)>,
    clock_ahead: Duration,
}

impl Client {
    pub fn new(address: SocketAddr, access_key: &str, secret_key: &str) -> Client {
        let (access_key, secret_key) = (access_key.into(), secret_key.into());
        Client { address, access_key, secret_key, alternate: None, clock_ahead: Duration::ZERO }
    }

    /// The same address with another key.
    pub fn with_key(&self, access_key: &str, secret_key: &str) -> Client {
        Client { access_key: access_key.into(), secret_key: secret_key.into(), ..self.clone() }
    }

    /// Sends every second request to another gateway, as a load balancer would.
    pub fn alternating_with(self, address: SocketAddr) -> Client {
        Client { alternate: Some((address, Arc::default())), ..self }
    }

    /// Signs for a server whose clock has been put forward.
    pub fn with_clock_ahead(self, clock_ahead: Duration) -> Client {
        Client { clock_ahead, ..self }
    }

    /// A request for a path such as `/bucket/a key`, which is percent-encoded here.
    pub fn request(&self, method: &str, path: &str) -> Request {
        let address = match &self.alternate {
            Some((other, count)) if count.fetch_add(1, Ordering::Relaxed) % 2 == 1 => *other,
            _ => self.address,
        };
        Request::new(Client { address, ..self.clone() }, method, path)
    }

    /// A connection on which to send anything at all.
    pub fn connect(&self) -> Connection {
        Connection::open(self.address).unwrap_or_else(|error| panic!("cannot connect to {}: {error}", self.address))
    }

    #[track_caller]
    pub fn create_bucket(&self, name: &str) -> Bucket {
        self.request("PUT", &format!("/{name}")).send().expect(200);
        self.bucket(name)
    }

    /// A bucket that is taken to exist.
    pub fn bucket(&self, name: &str) -> Bucket {
        Bucket { client: self.clone(), name: name.into() }
    }
}
