//! Reading a database's URL. No message from here shows the password.

use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::describe;
use crate::trust::{self, Checks};

const EXAMPLE: &str = "postgres://USER:PASSWORD@HOST:PORT/DATABASE";
const KEEPALIVE: Duration = Duration::from_secs(10);

/// How to reach a database.
pub(super) struct Address {
    /// One for each host, with a name for messages.
    pub(super) hosts: Vec<(String, Config)>,
    pub(super) tls: MakeRustlsConnect,
}

impl Address {
    pub(super) fn parse(url: &str) -> Result<Address, String> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
        let rest = rest.ok_or_else(|| format!("it must have the form {EXAMPLE}"))?;
        let (login, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        // Otherwise part of a password, a name or a parameter would be taken for a host, and be shown as one.
        if rest.contains('@') || login.contains(['/', '?']) {
            return Err("an @ in a name, a password or a parameter must be written %40, a / %2F and a ? %3F".into());
        }
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));

        // tokio-postgres reads every parameter but these two. As in psql, the URL overrides the environment.
        let [mode, mut roots, binding, revoked] =
            ["PGSSLMODE", "PGSSLROOTCERT", "PGCHANNELBINDING", "PGSSLCRL"].map(variable);
        if revoked.is_some() {
            return Err("PGSSLCRL is set, and lists of revoked certificates are not supported".into());
        }
        let binding = binding.map(|value| format!("channel_binding={}", utf8_percent_encode(&value, NON_ALPHANUMERIC)));
        let (mut mode, mut others) = (mode.as_deref().unwrap_or("prefer"), Vec::from_iter(binding.as_deref()));
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", value)) => roots = Some(percent_decode_str(value).decode_utf8_lossy().into()),
                _ => others.push(parameter),
            }
        }
        let in_home = variable("HOME").map(|home| format!("{home}/.postgresql/root.crt"));
        let roots = roots.or(in_home.filter(|path| mode.starts_with("verify-") && Path::new(path).exists()));
        let roots = roots.as_deref();
        let (mode, checks) = tls_for(mode, roots)?;
        let one = |host| host_config(&format!("postgres://{login}{host}/{database}?{}", others.join("&")), mode);
        let hosts = hosts.split(',').map(one).collect::<Result<_, _>>()?;
        Ok(Address { hosts, tls: connector(checks, roots.filter(|path| *path != "system"))? })
    }
}

/// Whether to use TLS and what to check, given libpq's `sslmode` and `sslrootcert`.
fn tls_for(mode: &str, roots: Option<&str>) -> Result<(SslMode, Checks), &'static str> {
    Ok(match (mode, roots) {
        ("disable", _) => (SslMode::Disable, Checks::None),
        // Anyone can get a certificate from the system's authorities, so with those the name is always checked.
        ("verify-full", _) | ("verify-ca", None) | (_, Some("system")) => (SslMode::Require, Checks::IssuerAndName),
        ("verify-ca" | "require", Some(_)) => (SslMode::Require, Checks::Issuer),
        ("require", None) => (SslMode::Require, Checks::None),
        ("allow" | "prefer", Some(_)) => (SslMode::Prefer, Checks::Issuer),
        ("allow" | "prefer", None) => (SslMode::Prefer, Checks::None),
        _ => {
            return Err(
                "sslmode must be, in the URL or in PGSSLMODE, disable, prefer, require, verify-ca or verify-full",
            );
        }
    })
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Trusts the certificates in the PEM file `roots`, or else the system's.
fn connector(checks: Checks, roots: Option<&str>) -> Result<MakeRustlsConnect, String> {
    let trusted = match roots {
        _ if checks == Checks::None => Vec::new(),
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| format!("cannot read sslrootcert {path}: {error}"))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    if trusted.is_empty() && checks != Checks::None {
        return Err(format!("there is no certificate to trust in {}", roots.unwrap_or("the system's store")));
    }
    let mut config = trust::config_with(checks, trusted);
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(MakeRustlsConnect::new(config))
}

fn host_config(url: &str, mode: SslMode) -> Result<(String, Config), String> {
    let mut config: Config = url.parse().map_err(|error| describe(&error))?;
    let port = config.get_ports().first().copied().unwrap_or(5432);
    let name = match (config.get_hosts().first(), config.get_hostaddrs().first()) {
        (Some(Host::Tcp(host)), _) if !host.is_empty() => format!("{host}:{port}"),
        (Some(Host::Unix(path)), _) => path.display().to_string(),
        (_, Some(address)) => format!("{address}:{port}"),
        _ => return Err(format!("it names no host; it must have the form {EXAMPLE}")),
    };
    if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
        config.password(password);
    }
    if config.get_application_name().is_none() {
        config.application_name("tomos");
    }
    config.ssl_mode(mode).target_session_attrs(TargetSessionAttrs::ReadWrite);
    config.keepalives_idle(KEEPALIVE).keepalives_interval(KEEPALIVE).keepalives_retries(3);
    Ok((name, config))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    /// All that could be shown of a URL.
    fn shown(url: &str) -> String {
        match Address::parse(url) {
            Ok(address) => address.hosts.into_iter().map(|(name, _)| name).collect::<Vec<_>>().join(" "),
            Err(message) => message,
        }
    }

    #[test]
    fn urls_give_their_hosts_or_say_what_is_wrong() {
        for (url, expected) in [
            ("postgres://u:p@a,b:6000,[::1]:7000/d?sslmode=require", "a:5432 b:6000 ::1:7000"),
            ("postgresql:///d?host=/run/postgresql", "/run/postgresql"),
            ("mysql://a/d", "must have the form postgres://"),
            ("postgres://u@/d", "names no host"),
            ("postgres://a/d?user=me@b", "must be written %40"),
            ("postgres://a/d@b", "must be written %40"),
            ("postgres://a:port/d", "`port`"),
            ("postgres://a/d?sslmode=maybe", "sslmode must be"),
            ("postgres://a/d?colour=red", "colour"),
            ("postgres://a/d?sslmode=verify-full&sslrootcert=/no/such%20file", "/no/such file"),
        ] {
            assert!(shown(url).contains(expected), "{url}: {}", shown(url));
        }
    }

    proptest! {
        #[test]
        fn no_part_of_a_password_is_shown_however_badly_it_is_escaped(
            parts in vec(select(vec!["@", ":", "/", "?", "=", "%", ",", "#", "[", "é", ""]), 1..4)
        ) {
            let password = format!("hush{}hush", parts.join("hush"));
            for url in [format!("postgres://u:{password}@a/d"), format!("postgres://a/d?password={password}")] {
                prop_assert!(!shown(&url).contains("hush"), "{}", shown(&url));
            }
        }
    }
}
