//! The secret and the TLS flags with which a process speaks the cluster protocol.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;
use tomos_chunkstore::{Secret, Security};
use tomos_gateway::trust;

use crate::certificates::{self, server_tls};
use crate::security::secret_variable;

const MIN_CLUSTER_SECRET_LEN: usize = 8;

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
