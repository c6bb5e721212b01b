//! Where logs go and how they look: standard error, as text or as one JSON object a line.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use tracing_subscriber::EnvFilter;

/// The signing library traces signatures and canonical requests, which no filter may let into a log.
const NEVER_LOGGED: &str = "aws_sigv4=off";

static JSON: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub(super) struct LogArgs {
    /// How log lines are written to standard error
    #[arg(long, global = true, env = "TOMOS_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
    /// What to log: a level, or a filter such as `info,tomos_gateway=debug`
    #[arg(long, global = true, env = "TOMOS_LOG", value_name = "FILTER", default_value = "info")]
    log: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    /// Sets up logging for the process.
    pub(super) fn install(&self) -> anyhow::Result<()> {
        let filter = EnvFilter::try_new(format!("{},{NEVER_LOGGED}", self.log))
            .context("--log takes a level such as `debug`, or a filter such as `info,tomos_gateway=debug`")?;
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false);
        match self.log_format {
            Format::Text => logs.with_ansi(console::colors_enabled_stderr()).with_target(false).init(),
            Format::Json => {
                JSON.store(true, Ordering::Relaxed);
                logs.json().flatten_event(true).init();
            }
        }
        Ok(())
    }
}

/// Whether a program is reading standard error and expects JSON there.
pub(super) fn is_json() -> bool {
    JSON.load(Ordering::Relaxed)
}
