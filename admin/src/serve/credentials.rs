//! The root key: from the environment, or else from a file in the state directory that the first start writes.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tomos_chunkstore::{Secret, random_bytes};

use crate::security::{minio_key, secret_variable};
use crate::typed::read_text;

const ACCESS_KEY: &str = "aws_access_key_id";
const SECRET_KEY: &str = "aws_secret_access_key";

pub(super) struct RootKey {
    pub(super) access_key: String,
    pub(super) secret: Secret,
    /// The file that holds it, if it is so plain that the banner's `sed` can read it.
    pub(super) file: Option<PathBuf>,
    pub(super) is_from_environment: bool,
}

/// A value without its quotes, or without a comment that follows it after a space.
fn unquoted(value: &str) -> Option<&str> {
    let is_comment = |rest: &str| rest.trim_start().starts_with(['#', ';']);
    match value.chars().next() {
        Some(quote @ ('"' | '\'')) => value[1..]
            .split_once(quote)
            .filter(|(_, rest)| rest.is_empty() || is_comment(rest))
            .map(|(inside, _)| inside),
        _ => {
            let comment =
                value.match_indices(char::is_whitespace).map(|(at, _)| at).find(|&at| is_comment(&value[at..]));
            Some(&value[..comment.unwrap_or(value.len())])
        }
    }
}

/// The key in a file of AWS credentials: that of `[default]`, or else of the first profile.
fn parse(text: &str) -> anyhow::Result<(&str, &str)> {
    let mut profiles = vec![("", BTreeMap::new())];
    for (line, number) in text.split(['\r', '\n']).map(str::trim).zip(1..) {
        if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            profiles.push((name.trim(), BTreeMap::new()));
        } else if let Some((name, value)) = line.split_once(['=', ':'])
            && let Some(name) = [ACCESS_KEY, SECRET_KEY].into_iter().find(|own| name.trim().eq_ignore_ascii_case(own))
            && let Some((_, settings)) = profiles.last_mut()
        {
            let value = unquoted(value.trim()).unwrap_or_else(|| {
                tracing::warn!(
                    "line {number} of the credentials has a quote that is not closed, which is part of the key"
                );
                value.trim()
            });
            ensure!(
                !value.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']),
                "line {number} has curly quotes"
            );
            if !value.is_empty() && *settings.entry(name).or_insert(value) != value {
                tracing::warn!("line {number} of the credentials gives {name} a second value, and the first counts");
            }
        }
    }
    let is_default = |name: &str| name.trim_start_matches("profile ").eq_ignore_ascii_case("default");
    profiles.retain(|(_, settings)| !settings.is_empty());
    let (_, settings) =
        profiles.iter().find(|(name, _)| is_default(name)).or(profiles.first()).context("it has no key")?;
    let setting = |name| settings.get(name).copied().with_context(|| format!("its profile has no {name}"));
    Ok((setting(ACCESS_KEY)?, setting(SECRET_KEY)?))
}

/// Makes a root key, saves it durably, and returns the file's text.
fn generate(path: &Path) -> std::io::Result<String> {
    let (id, secret) = (hex::encode_upper(random_bytes::<9>()), hex::encode(random_bytes::<20>()));
    let text = format!("[default]\n{ACCESS_KEY} = TK{id}\n{SECRET_KEY} = {secret}\n");
    let draft = path.with_extension("new");
    let mut file = std::fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    std::fs::rename(draft, path)?;
    std::fs::File::open(path.parent().unwrap_or(path))?.sync_all()?;
    Ok(text)
}

/// Whether the secret is all that follows its name on the one line that has it.
fn is_plain(path: &Path, secret: &str) -> bool {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let values =
        text.split('\n').filter_map(|line| line.strip_prefix(SECRET_KEY)?.trim_start_matches(' ').strip_prefix('='));
    values.map(|value| value.trim_start_matches(' ')).eq([secret])
}

impl RootKey {
    /// MinIO's variables count only if the store was started as MinIO is.
    pub(super) fn load(state_dir: &Path, read_only: bool, as_minio: bool) -> anyhow::Result<RootKey> {
        let from_environment = match (secret_variable("TOMOS_ACCESS_KEY")?, secret_variable("TOMOS_SECRET_KEY")?) {
            (Some(access_key), Some(secret)) => Some((access_key, secret)),
            (None, None) if as_minio => minio_key()?,
            (None, None) => None,
            _ => bail!("set both TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY, or neither to have a root key made"),
        };
        if let Some((access_key, secret)) = from_environment {
            return Ok(RootKey { access_key, secret: Secret::new(secret), file: None, is_from_environment: true });
        }
        let path = state_dir.join("credentials");
        let text = match read_text(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound && read_only => {
                bail!("--read-only cannot save a new root key; set TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY to any pair")
            }
            Err(error) if error.kind() == ErrorKind::NotFound => generate(&path),
            other => other,
        };
        let remedy =
            || format!("cannot read a root key from {}; mend it, or remove it to have a new key made", path.display());
        let text = text.with_context(remedy)?.replace("\r\n", "\n");
        let (access_key, secret) = parse(&text).with_context(remedy)?;
        let file = is_plain(&path, secret).then_some(path);
        Ok(RootKey { access_key: access_key.into(), secret: Secret::new(secret), file, is_from_environment: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_profile_is_read_without_quotes_and_comments() {
        let other = "[other]\naws_access_key_id = no\naws_secret_access_key = no\n";
        for secret in ["a#b;c", "\"a#b;c\"", "'a#b;c' # mine", "a#b;c  ; mine"] {
            let text =
                format!("{other}# aws_access_key_id = old\n[ default ]\r AWS_ACCESS_KEY_ID: id\n{SECRET_KEY}={secret}");
            assert_eq!(parse(&text).unwrap(), ("id", "a#b;c"), "{secret}");
        }
        assert_eq!(parse(other).unwrap(), ("no", "no"));
        assert_eq!(parse(&format!("{other}{SECRET_KEY} = second")).unwrap(), ("no", "no"));
        assert_eq!(parse(&format!("{ACCESS_KEY} = id\n{SECRET_KEY} = \"open")).unwrap(), ("id", "\"open"));
        assert!(parse(&format!("{other}[default]\n{ACCESS_KEY} = id")).unwrap_err().to_string().contains(SECRET_KEY));
    }
}
