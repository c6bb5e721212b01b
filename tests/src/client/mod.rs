//! A small S3 client that shares no code with the server, and can break the rules on purpose.

mod bucket;
mod connection;
mod request;
mod response;
mod signer;

use std::net::SocketAddr;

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
}

impl Client {
    pub fn new(address: SocketAddr, access_key: &str, secret_key: &str) -> Client {
        Client { address, access_key: access_key.into(), secret_key: secret_key.into() }
    }

    /// The same address with another key.
    pub fn with_key(&self, access_key: &str, secret_key: &str) -> Client {
        Client::new(self.address, access_key, secret_key)
    }

    /// A request for a path such as `/bucket/a key`, which is percent-encoded here.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.clone(), method, path)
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
