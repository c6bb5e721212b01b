//! What a request's `Host` names: the service, a bucket, or a bucket's website.

use std::net::IpAddr;
use std::str::FromStr;

use http::request::Parts;

use super::request::header;

/// Names under which each bucket has a host of its own.
#[derive(Clone, Debug, Default)]
pub struct Domains(Vec<String>);

/// Where a request names its bucket.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::s3) enum Addressing {
    Path,
    Host(String),
    Website(String),
}

/// A name as it would be in a `Host` header without its port, from the ways in which people write one.
fn host_name(text: &str) -> Result<String, String> {
    let lower = text.trim().to_ascii_lowercase();
    let rest = ["https://", "http://"].iter().find_map(|scheme| lower.strip_prefix(scheme)).unwrap_or(&lower);
    let rest = rest.trim_end_matches('/');
    let name = rest.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(rest, |(name, _)| name);
    let name = name.trim_start_matches("*.").trim_matches('.');
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
        Err(format!("{text:?} is an address, and a bucket's name can only go in front of a host's name"))
    } else if name.split('.').all(is_label) {
        Ok(name.to_owned())
    } else {
        Err(format!("{text:?} is not a host's name such as s3.example.com; write a name beyond ASCII as xn--"))
    }
}

/// Reads names with commas between them. A scheme, a port and a leading `*.` are dropped.
impl FromStr for Domains {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split(',').filter(|name| !name.trim().is_empty()).map(host_name).collect::<Result<_, _>>().map(Domains)
    }
}

impl Domains {
    /// A name that both have.
    pub fn shared_with(&self, other: &Domains) -> Option<&str> {
        self.0.iter().find(|name| other.0.contains(name)).map(String::as_str)
    }

    /// Whether the host of a URL is a bucket's under one of these names.
    pub fn covers(&self, url: &str) -> bool {
        host_name(url).is_ok_and(|host| self.subdomain(&host).is_some_and(|bucket| !bucket.is_empty()))
    }

    /// What comes before the longest of these names that `host` ends in. It is empty if `host` is that name.
    fn subdomain<'a>(&self, host: &'a str) -> Option<&'a str> {
        let before = |name: &String| if host == name { Some("") } else { host.strip_suffix(name)?.strip_suffix('.') };
        self.0.iter().filter_map(before).min_by_key(|rest| rest.len())
    }
}

impl Addressing {
    /// Where one domain lies within another, the longer decides.
    pub(in crate::s3) fn of(parts: &Parts, api: &Domains, websites: &Domains) -> Addressing {
        if api.0.is_empty() && websites.0.is_empty() {
            return Addressing::Path;
        }
        let host = header(parts, "host").and_then(|host| host.split(':').next()).unwrap_or_default();
        let host = host.trim_end_matches('.').to_ascii_lowercase();
        match (api.subdomain(&host), websites.subdomain(&host).filter(|bucket| !bucket.is_empty())) {
            (other, Some(bucket)) if other.is_none_or(|other| bucket.len() < other.len()) => {
                Addressing::Website(bucket.to_owned())
            }
            (Some(bucket), _) if !bucket.is_empty() => Addressing::Host(bucket.to_owned()),
            _ => Addressing::Path,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_is_read_as_people_write_it_or_refused() {
        for text in ["s3.test", "S3.Test.", "https://s3.test/", "s3.test:9000", "*.s3.test", " s3.test, "] {
            assert_eq!(text.parse::<Domains>().unwrap().0, ["s3.test"], "{text}");
        }
        for text in ["10.0.0.1", "[::1]:9000", "s3.test/path", "a b", "bücher.test", "s3..test", "ftp://s3.test"] {
            assert!(text.parse::<Domains>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_longest_domain_decides() {
        let (api, websites) = ("s3.test,eu.s3.test".parse().unwrap(), "test,web.s3.test".parse().unwrap());
        for (host, expected) in [
            ("a.b.s3.test:9000", Addressing::Host("a.b".into())),
            ("a.eu.s3.test", Addressing::Host("a".into())),
            ("a.web.s3.test.", Addressing::Website("a".into())),
            ("a.test", Addressing::Website("a".into())),
            ("s3.test", Addressing::Path),
            ("eu.s3.test", Addressing::Path),
            ("attest", Addressing::Path),
        ] {
            let parts = http::Request::get("/").header("host", host).body(()).unwrap().into_parts().0;
            assert_eq!(Addressing::of(&parts, &api, &websites), expected, "{host}");
        }
    }
}
