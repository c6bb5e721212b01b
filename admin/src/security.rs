//! Secrets from the environment.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use base64::Engine;
use tomos_chunkstore::Secret;
use tomos_gateway::MasterKeys;

use crate::typed::read_text;

const MASTER_KEY_LEN: usize = 32;

/// A variable's value, unless it is unset or empty.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// A secret from the variable `name`, or from the file that `name` with `_FILE` after it names.
pub(crate) fn secret_variable(name: &str) -> anyhow::Result<Option<String>> {
    let Some(path) = variable(&format!("{name}_FILE")) else { return Ok(variable(name)) };
    ensure!(variable(name).is_none(), "both {name} and {name}_FILE are set; keep one");
    let text = read_text(Path::new(&path)).with_context(|| format!("cannot read {path}, which {name}_FILE names"))?;
    ensure!(!text.trim().is_empty(), "{path}, which {name}_FILE names, is empty");
    Ok(Some(text.trim().to_owned()))
}

/// The keys for server-side encryption.
pub(crate) fn master_keys() -> anyhow::Result<MasterKeys> {
    let read = |name| {
        let Some(text) = secret_variable(name)? else { return Ok(None) };
        match base64::engine::general_purpose::STANDARD.decode(text) {
            Ok(bytes) if bytes.len() == MASTER_KEY_LEN => Ok(Some(Secret::new(bytes))),
            _ => bail!("{name} must be 32 bytes in base64; `openssl rand -base64 32` makes one"),
        }
    };
    let (current, old) = (read("TOMOS_MASTER_KEY")?, read("TOMOS_OLD_MASTER_KEY")?);
    ensure!(current.is_some() || old.is_none(), "TOMOS_OLD_MASTER_KEY is set, but TOMOS_MASTER_KEY is not");
    Ok(MasterKeys::new(current, old))
}

/// The root key, under MinIO's names for it.
pub(crate) fn minio_key() -> anyhow::Result<Option<(String, String)>> {
    for (user, password) in [("MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"), ("MINIO_ACCESS_KEY", "MINIO_SECRET_KEY")] {
        match (secret_variable(user)?, secret_variable(password)?) {
            (None, None) => {}
            (Some(user), Some(password)) => return Ok(Some((user, password))),
            _ => bail!("set both {user} and {password}, or neither"),
        }
    }
    Ok(None)
}
