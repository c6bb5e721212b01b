//! The root key: from the environment, or else from a file in the state directory that the first start writes.

use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tomos_chunkstore::{Secret, random_bytes};

use crate::security::{read_text, secret_variable};

pub(super) struct RootKey {
    pub(super) access_key: String,
    pub(super) secret: Secret,
    /// The file that holds it, unless the environment does.
    pub(super) file: Option<PathBuf>,
}

/// The value of a setting in a file of AWS credentials.
fn setting<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs
        .filter(|(key, _)| key.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim())
        .find(|it| !it.is_empty())
}

fn generate(path: &Path) -> std::io::Result<String> {
    let (id, secret) = (hex::encode_upper(random_bytes::<9>()), hex::encode(random_bytes::<20>()));
    let text = format!("[default]\naws_access_key_id = TK{id}\naws_secret_access_key = {secret}\n");
    let draft = path.with_extension("new");
    let mut file = std::fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    std::fs::rename(draft, path)?;
    std::fs::File::open(path.parent().unwrap_or(path))?.sync_all()?;
    Ok(text)
}

impl RootKey {
    pub(super) fn load(state_dir: &Path, read_only: bool) -> anyhow::Result<RootKey> {
        match (secret_variable("TOMOS_ACCESS_KEY")?, secret_variable("TOMOS_SECRET_KEY")?) {
            (Some(access_key), Some(secret)) => {
                return Ok(RootKey { access_key, secret: Secret::new(secret), file: None });
            }
            (None, None) => {}
            _ => bail!("set both TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY, or neither to have a root key made"),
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
        let text = text.with_context(remedy)?;
        let pair = setting(&text, "aws_access_key_id").zip(setting(&text, "aws_secret_access_key"));
        let (access_key, secret) = pair.with_context(remedy)?;
        Ok(RootKey { access_key: access_key.into(), secret: Secret::new(secret), file: Some(path) })
    }
}
