//! What `tomos serve` prints once it is ready.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::credentials::RootKey;
use crate::security::variable;
use crate::status::Status;

const MAX_LISTED: usize = 24;

/// The URL at which this machine reaches a listener.
pub(super) fn url(mut address: SocketAddr, tls: bool) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    format!("{}://{address}", if tls { "https" } else { "http" })
}

/// A word that a shell takes as it is.
fn quoted(text: &str) -> String {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-:".contains(&byte));
    if plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Where to paste the lines, and a shell word that gives the root key's secret there.
fn secret_for_shell(key: &RootKey) -> (String, String) {
    let anywhere = "Paste this into another terminal:".to_owned();
    if let Some(file) = &key.file {
        let file = quoted(&file.to_string_lossy());
        return (anywhere, format!("\"$(sed -n 's/^aws_secret_access_key *= *//p' {file})\""));
    }
    let names = ["TOMOS_SECRET_KEY", "MINIO_ROOT_PASSWORD", "MINIO_SECRET_KEY"];
    let file_of = |name| std::path::absolute(variable(&format!("{name}_FILE"))?).ok();
    let is_given = |name: &&'static str| variable(name).is_some() || file_of(*name).is_some();
    let name = names.into_iter().find(is_given).filter(|_| key.is_from_environment).unwrap_or(names[0]);
    match file_of(name) {
        Some(file) => (anywhere, format!("\"$(cat {})\"", quoted(&file.to_string_lossy()))),
        None => (format!("Paste this into a terminal that has {name} set:"), format!("\"${name}\"")),
    }
}

/// The addresses, the protection, and lines to paste. The secret itself is left out, since output ends up in logs.
///
/// `public_s3_url` is `--s3-url`, which the lines use in place of the listener's own address.
pub(super) fn banner(
    status: &Status,
    s3_url: &str,
    public_s3_url: Option<&str>,
    admin_url: &str,
    key: &RootKey,
) -> String {
    let mut text = format!("Tomos {} is ready.\n\n  S3 API: {s3_url}\n  Dashboard: {admin_url}\n", status.version);
    let (layout, codec, servers) = (&status.layout, &status.codec, status.servers.len());
    let _ = writeln!(text, "  Protection: {layout} {codec} over {servers} servers. {}", status.summary);
    for (at, server) in status.servers.iter().take(MAX_LISTED).enumerate() {
        let _ =
            writeln!(text, "  {:8}{}", if at == 0 { "Drives:" } else { "" }, crate::cli::sanitized(&server.address));
    }
    if servers > MAX_LISTED {
        let _ = writeln!(text, "          and {} more; `tomos server list` shows them", servers - MAX_LISTED);
    }
    status.advice.iter().for_each(|advice| text += &format!("  Note: {}\n", crate::cli::sanitized(advice)));
    text + &lines_to_paste(public_s3_url.unwrap_or(s3_url), admin_url, key)
}

fn lines_to_paste(s3_url: &str, admin_url: &str, key: &RootKey) -> String {
    let (setting_up, secret) = secret_for_shell(key);
    let [access_key, s3_url, admin_url] = [&key.access_key, s3_url, admin_url].map(quoted);
    // The commands refuse a secret that is given both ways.
    let unset = if variable("TOMOS_SECRET_KEY_FILE").is_some() { " TOMOS_SECRET_KEY_FILE=" } else { "" };
    let mut text = format!(
        "\n{setting_up}\n
  export TOMOS_ACCESS_KEY={access_key} TOMOS_ADMIN_URL={admin_url}
  export TOMOS_SECRET_KEY={secret}{unset}
  export AWS_ACCESS_KEY_ID={access_key} AWS_SECRET_ACCESS_KEY=\"$TOMOS_SECRET_KEY\"
  export AWS_ENDPOINT_URL={s3_url} AWS_DEFAULT_REGION=us-east-1\n"
    );
    // After `cargo run` the binary is not on the path.
    let on_path = |dir: &std::path::Path| {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|it| it == dir)
    };
    if let Some(dir) = std::env::current_exe().ok().as_deref().and_then(|exe| exe.parent()).filter(|dir| !on_path(dir))
    {
        let _ = writeln!(text, "  export PATH={}:\"$PATH\"", quoted(&dir.to_string_lossy()));
    }
    text + "  aws s3 ls\n  tomos status\n"
}
