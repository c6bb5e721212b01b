//! `health`: one question that needs no key, for containers and service managers.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http_body_util::Empty;

use super::client::{DEFAULT_ADMIN_URL, base_url};
use super::output::print;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct HealthArgs {
    /// Where the admin API listens [default: as in --url-file, or http://127.0.0.1:9001]
    #[arg(long, env = "TOMOS_ADMIN_URL", value_name = "URL")]
    admin_url: Option<String>,
    /// The file that `tomos serve --url-file` wrote
    #[arg(long, env = "TOMOS_URL_FILE", value_name = "FILE")]
    url_file: Option<PathBuf>,
}

pub(super) async fn run(args: HealthArgs) -> anyhow::Result<()> {
    let url = args.admin_url.or_else(|| std::fs::read_to_string(args.url_file?).ok());
    let base = base_url(url.as_deref().map_or(DEFAULT_ADMIN_URL, str::trim))?;
    // No secret is sent, and a certificate seldom names the loopback address.
    let client =
        tomos_gateway::client::http::pool_with::<Empty<Bytes>>(tomos_gateway::trust::unverified_client_config());
    let answer = tokio::time::timeout(TIMEOUT, client.get(format!("{base}/health/ready").parse()?)).await;
    let answer = answer.with_context(|| format!("{base} did not answer"))?;
    let status =
        answer.map_err(|error| anyhow!("cannot reach {base}: {}", anyhow::Error::new(error).root_cause()))?.status();
    ensure!(status.is_success(), "the store is not ready: {base} answered {status}");
    print("ready")
}
