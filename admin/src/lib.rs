//! The `tomos` binary: servers, background workers, the admin API and the commands that drive it.
//!
//! It is a library so that Cargo compiles it beside the gateway, and not after it.

mod allocator;
mod api;
mod bench;
mod certificates;
mod chunk_server;
mod cli;
mod cluster_security;
mod grants;
mod host;
mod memory;
mod node;
mod process;
mod provision;
mod salvage;
mod security;
mod serve;
mod status;
mod store;
mod typed;
mod workers;

use std::process::ExitCode;
use std::time::Duration;

/// Each drive, and each other user of these threads, bounds its own share. This is high enough never to be reached, so
/// that drives which hang cannot take the threads of the others.
const MAX_BLOCKING_THREADS: usize = 1 << 15;
/// Shorter than the time between probes, which would otherwise keep alive a dozen threads and the memory that the
/// allocator has set aside for each.
const SPARE_THREAD_LIFE: Duration = Duration::from_millis(500);
/// How long the process waits for disk work that is still running after its command has ended.
const EXIT_WAIT: Duration = Duration::from_secs(5);

/// Does what the process's arguments ask. Call it before any other thread has started.
pub fn main() -> ExitCode {
    allocator::tune();
    match cli::Cli::read().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            cli::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(cli: cli::Cli) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_keep_alive(SPARE_THREAD_LIFE)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(cli.run());
    runtime.shutdown_timeout(EXIT_WAIT);
    outcome
}
