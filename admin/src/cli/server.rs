//! `server`: the chunk servers of a store.

use std::path::{self, Path};

use anyhow::{Context, ensure};
use console::Style;
use http::Method;
use tomos_gateway::client::http::escaped;

use super::client::ClientArgs;
use super::job::{self, Wait};
use super::output::{note, sanitized};
use super::table::{Cell, table};
use super::units::{bytes, count};
use crate::api::shapes::{AddServer, StartJob};
use crate::status::{Health, JobKind, ServerState, ServerStatus, Status};
use crate::typed::Confirmation;

#[derive(clap::Args)]
pub(super) struct ServerArgs {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the servers, with their state and fill
    #[command(after_help = "Example:\n  tomos server list --json | jq -r '.[] | select(.state == \"down\") | .id'")]
    List,
    /// Add a chunk server or a local directory, and move its share of the shards to it
    #[command(after_help = "Examples:\n  tomos server add 10.0.0.7:9100\n  tomos server add /mnt/disk7 --wait")]
    Add {
        /// A running `tomos chunk-server`, or a directory on the gateway's machine
        #[arg(value_name = "HOST:PORT|DIR")]
        address: String,
        /// The failure domain that it shares with other servers, such as a rack
        #[arg(long, value_name = "NAME")]
        zone: Option<String>,
        #[command(flatten)]
        confirmation: Confirmation,
        #[command(flatten)]
        wait: Wait,
    },
    /// Move every shard off a server, so that it can be removed
    #[command(after_help = "Example:\n  tomos server drain 3 --wait && tomos server remove 3 --yes")]
    Drain {
        /// As `tomos server list` shows it
        id: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Take a drained or dead server out of the store for good
    #[command(after_help = "Example:\n  tomos server remove 3 --yes && tomos repair --wait")]
    Remove {
        /// As `tomos server list` shows it
        id: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

/// Runs a `server` command.
pub(super) async fn run(args: ServerArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        Action::List => output.show(&client.list("servers").await?, |servers| overview(servers)),
        Action::Add { address, zone, confirmation, wait } => {
            check_address(&address, &confirmation)?;
            let request = AddServer { address: absolute(address)?, zone };
            let server: ServerStatus = client.call(Method::POST, "servers", &request).await?;
            output
                .say(&server, &format!("Added server {} at {}, in zone {}.", server.id, server.address, server.zone))?;
            if wait.wanted() {
                let ticket = job::start(&client, JobKind::Rebalance, &StartJob::default()).await?;
                let job = job::wait_for_ticket(&client, ticket).await?;
                // Standard output stays the one line that scripts read the server's id from.
                note(&format!("rebalance finished: {}", sanitized(job::verdict(&job)?)));
            }
            Ok(())
        }
        Action::Drain { id, wait } => {
            let ticket = client.post(&format!("servers/{}/drain", escaped(&id))).await?;
            wait.follow(&client, output, ticket).await
        }
        Action::Remove { id, confirmation } => {
            let path = format!("servers/{}", escaped(&id));
            let server: ServerStatus = client.get(&path).await?;
            let which = format!("server {} at {}", server.id, server.address);
            let mut consequence = format!("This removes {which} for good; no shard on it will be read again.");
            if server.state == ServerState::Down && client.get::<Status>("status").await?.health == Health::Lost {
                consequence += " Some data cannot be read now, and this server may hold the only way to get it back.";
            }
            confirmation.require(&consequence)?;
            client.act(Method::DELETE, &path).await?;
            output.say(&server, &format!("Removed {which}."))
        }
    }
}

/// Keeps a host whose port was forgotten, or a pattern, from becoming a directory of that name.
fn check_address(address: &str, confirmation: &Confirmation) -> anyhow::Result<()> {
    if address.contains("://") || Path::new(address).exists() {
        return Ok(());
    }
    let is_host = address.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok();
    ensure!(!is_host, "{address} has no port; a chunk server is HOST:PORT, such as 10.0.0.7:9100");
    ensure!(!address.contains(['{', '}', '*', '?']), "{address} looks like a pattern; add the servers one at a time");
    if !address.contains(['/', ':']) {
        let made = absolute(address.to_owned())?;
        confirmation.ask_or_warn(&format!("{address} has no port, so it is taken as a new directory, {made}."))?;
    }
    Ok(())
}

/// A network address as it is, and a directory as the server must see it, whose working directory is not ours.
fn absolute(address: String) -> anyhow::Result<String> {
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    if address.contains("://") || has_port && !address.contains('/') {
        return Ok(address);
    }
    let directory = path::absolute(Path::new(&address)).context("a server is HOST:PORT or a directory")?;
    directory.into_os_string().into_string().ok().context("the directory's path must be UTF-8")
}

/// The table of servers.
pub(super) fn overview(servers: &[ServerStatus]) -> String {
    let milliseconds = |latency: Option<u64>| latency.map_or("-".to_owned(), |it| format!("{:.1}ms", it as f64 / 1e3));
    let rows = servers.iter().map(|server| {
        let (state, colour) = match server.state {
            ServerState::Up if server.slow => ("slow", Style::new().yellow()),
            ServerState::Up => ("up", Style::new().green()),
            ServerState::Down => ("down", Style::new().red()),
            ServerState::Draining => ("draining", Style::new().yellow()),
            ServerState::Drained => ("drained", Style::new()),
        };
        let problem = server.problem.as_ref().map(|problem| format!("  ({problem})")).unwrap_or_default();
        [
            Cell::text(&server.id),
            Cell::text(state).styled(colour),
            Cell::text(&server.zone),
            Cell::number(count(server.shards)),
            Cell::number(bytes(server.bytes)),
            Cell::number(bytes(server.available)),
            Cell::number(milliseconds(server.drive.read_microseconds)),
            Cell::number(milliseconds(server.drive.flush_microseconds)),
            Cell::number(count(server.drive.read_errors + server.drive.write_errors + server.drive.damaged_shards)),
            Cell::text(format!("{}{problem}", server.address)),
        ]
    });
    table(
        ["SERVER", "STATE", "ZONE", "SHARDS", "USED", "FREE", "READ", "FLUSH", "ERRORS", "ADDRESS"],
        rows,
        "No servers.",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_directories_are_made_absolute() {
        for address in ["host:9100", "[::1]:9100", "/mnt/a:1"] {
            assert_eq!(absolute(address.into()).unwrap(), address);
        }
        for directory in ["disk7", "./a:1", "disk:seven"] {
            assert!(absolute(directory.into()).unwrap().starts_with('/'), "{directory}");
        }
    }
}
