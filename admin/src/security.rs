//! Secrets from the environment, and how the cluster protocol is secured.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use base64::Engine;
use tomos_chunkstore::{Secret, Security};
use tomos_gateway::{MasterKeys, trust};

use crate::certificates::{self, server_tls};
use crate::typed::read_text;

const MIN_CLUSTER_SECRET_LEN: usize = 8;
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

/// TLS for the cluster protocol.
#[derive(clap::Args)]
#[command(next_help_heading = "Cluster TLS")]
pub(crate) struct ClusterArgs {
    /// Reach chunk servers over TLS, trusting the certificates in this PEM file
    #[arg(long, env = "TOMOS_CLUSTER_CA", value_name = "FILE")]
    cluster_ca: Option<PathBuf>,
    /// Answer the cluster protocol over TLS, with this PEM certificate chain
    #[arg(long, env = "TOMOS_CLUSTER_CERT", value_name = "FILE", requires_all = ["cluster_key", "cluster_ca"])]
    cluster_cert: Option<PathBuf>,
    /// The private key of --cluster-cert
    #[arg(long, env = "TOMOS_CLUSTER_KEY", value_name = "FILE", requires = "cluster_cert")]
    cluster_key: Option<PathBuf>,
}

impl ClusterArgs {
    /// How this process speaks the cluster protocol; `None` if it has no secret. One that `listens` must have one.
    pub(crate) fn security(&self, listens: bool) -> anyhow::Result<Option<Security>> {
        let Some(secret) = secret_variable("TOMOS_CLUSTER_SECRET")? else {
            ensure!(
                !listens,
                "TOMOS_CLUSTER_SECRET is not set; give every server and gateway the same one, such as from `openssl rand -hex 32`"
            );
            return Ok(None);
        };
        ensure!(
            secret.len() >= MIN_CLUSTER_SECRET_LEN,
            "TOMOS_CLUSTER_SECRET must have at least {MIN_CLUSTER_SECRET_LEN} characters"
        );
        let pair = self.cluster_cert.as_deref().zip(self.cluster_key.as_deref());
        ensure!(
            !listens || pair.is_some() || self.cluster_ca.is_none(),
            "with --cluster-ca, a process that listens needs --cluster-cert and --cluster-key too"
        );
        let trusted = self.cluster_ca.as_deref().map(certificates::read).transpose()?;
        Ok(Some(Security {
            secret: Secret::new(secret),
            client_tls: trusted.map(trust::client_config).map(Arc::new),
            server_tls: pair.map(|(cert, key)| server_tls(cert, key)).transpose()?,
        }))
    }
}
