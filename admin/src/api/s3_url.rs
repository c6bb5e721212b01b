//! Where a caller of the admin listener reaches S3, for share links and the dashboard.

use std::net::SocketAddr;

use http::uri::Authority;
use http::{HeaderMap, header};

use super::Api;

/// A listener on every address is given under the host by which the caller reached this one.
fn url(listener: SocketAddr, tls: bool, headers: &HeaderMap) -> String {
    let scheme = if tls { "https" } else { "http" };
    if !listener.ip().is_unspecified() {
        return format!("{scheme}://{listener}");
    }
    let asked = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    format!("{scheme}://{}:{}", asked.as_ref().map_or("localhost", Authority::host), listener.port())
}

impl Api {
    /// The S3 listener's URL, for the caller who sent these headers.
    pub(super) fn s3_url(&self, headers: &HeaderMap) -> String {
        let reach = &self.node.reach;
        reach.s3_url.clone().unwrap_or_else(|| url(reach.s3_address, reach.tls, headers))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_on_every_address_is_named_as_the_caller_knows_the_machine() {
        for (listener, host, expected) in [
            ("0.0.0.0:9000", Some("store.example:9001"), "https://store.example:9000"),
            ("[::]:9000", Some("[2001:db8::1]:9001"), "https://[2001:db8::1]:9000"),
            ("0.0.0.0:9000", None, "https://localhost:9000"),
            ("192.0.2.1:9000", Some("store.example:9001"), "https://192.0.2.1:9000"),
        ] {
            let headers = host.map(|host| (header::HOST, host.parse().unwrap())).into_iter().collect();
            assert_eq!(url(listener.parse().unwrap(), true, &headers), expected);
        }
    }
}
