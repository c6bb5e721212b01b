//! Finding the real client behind the proxies that an operator trusts.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use http::HeaderMap;
use ipnet::IpNet;
use rustls::ProtocolVersion;

use crate::s3::Peer;
use crate::s3::protocol::response::SetHeader;

/// The peers whose `X-Forwarded-For`, `-Proto` and `-Host` are believed.
#[derive(Clone, Debug, Default)]
pub struct TrustedProxies(Arc<[IpNet]>);

/// An extension of a request whose client spoke TLS to this very process.
#[derive(Clone, Copy, Debug)]
pub struct TlsVersion(pub(in crate::s3) ProtocolVersion);

/// Reads addresses and networks, with commas between them.
impl FromStr for TrustedProxies {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |text: &str| {
            let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(|it| it.to_canonical().into()));
            network.map_err(|_| format!("{text:?} is not an address or a network such as 10.0.0.0/8"))
        };
        let networks = text.split(',').map(str::trim).filter(|text| !text.is_empty()).map(read);
        networks.collect::<Result<_, _>>().map(TrustedProxies)
    }
}

/// The entries of a header's lists, the last first. Each proxy adds its own at the end.
fn newest_first<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> {
    let lists = headers.get_all(name).into_iter().rev();
    lists
        .flat_map(|list| list.as_bytes().rsplit(|byte| *byte == b','))
        .map(|it| str::from_utf8(it).unwrap_or("").trim())
}

/// An entry that cannot be read becomes 0.0.0.0, so that its client is not taken to have the proxy's address.
fn address(entry: &str) -> IpAddr {
    let address = entry.parse().or_else(|_| entry.parse::<SocketAddr>().map(|with_port| with_port.ip()));
    address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()).to_canonical()
}

impl TrustedProxies {
    fn has(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }

    /// The client of a request that came from `from`, over that version of TLS if any. The request gets the `Host`
    /// that the client named.
    pub fn client<B>(&self, request: &mut http::Request<B>, from: IpAddr, tls: Option<ProtocolVersion>) -> Peer {
        let (mut peer, mut version) = (Peer { address: from.to_canonical(), tls: tls.is_some() }, tls);
        if self.has(peer.address) {
            let headers = request.headers_mut();
            // The first address that is not a trusted proxy is the client, who could have forged all earlier entries.
            for entry in newest_first(headers, "x-forwarded-for") {
                (peer.address, version) = (address(entry), None);
                if !self.has(peer.address) {
                    break;
                }
            }
            if let Some(scheme) = newest_first(headers, "x-forwarded-proto").next() {
                (peer.tls, version) = (scheme.eq_ignore_ascii_case("https"), None);
            }
            let own = headers.get("host").and_then(|host| Some(host.to_str().ok()?.rsplit_once(':')?.0));
            // Some proxies keep `Host` whole, and leave its port out here.
            let named =
                newest_first(headers, "x-forwarded-host").next().filter(|it| !it.is_empty() && Some(*it) != own);
            if let Some(host) = named.map(str::to_owned) {
                headers.set("host", host);
            }
        }
        if let Some(version) = version {
            request.extensions_mut().insert(TlsVersion(version));
        }
        peer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_trusted_proxy_wrote_is_believed() {
        let proxies: TrustedProxies = "10.0.0.0/8, ::1".parse().unwrap();
        for (from, forwarded, expected) in [
            ("192.0.2.1", "10.0.0.5", "192.0.2.1"),
            ("::ffff:10.0.0.1", "127.0.0.1, 192.0.2.7, 10.0.0.2", "192.0.2.7"),
            ("::1", "[2001:db8::1]:4711", "2001:db8::1"),
            ("10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
            ("10.0.0.1", "10.0.0.3, unknown", "0.0.0.0"),
        ] {
            let request = http::Request::get("/").header("x-forwarded-for", forwarded).header("host", "inner:9000");
            let request = request.header("x-forwarded-proto", "http, https").header("x-forwarded-host", "outer");
            let mut request = request.body(()).unwrap();
            let peer = proxies.client(&mut request, from.parse().unwrap(), None);
            let is_trusted = from != expected;
            assert_eq!((peer.address.to_string().as_str(), peer.tls), (expected, is_trusted));
            assert_eq!(request.headers()["host"], if is_trusted { "outer" } else { "inner:9000" });
        }
    }
}
