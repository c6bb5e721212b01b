//! `object`: where an object's shards are.

use console::Style;
use tomos_gateway::client::http::escaped;

use super::client::ClientArgs;
use super::output::sanitized;
use super::table::{Cell, table};
use super::units::bytes;
use crate::status::{ChunkPicture, ShardState, StoredIn};

#[derive(clap::Args)]
pub(super) struct ObjectArgs {
    #[command(subcommand)]
    action: ObjectAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum ObjectAction {
    /// Show each chunk of an object: which server holds which shard, and its state
    #[command(after_help = "Example:\n  tomos object inspect photos 2024/beach.jpg")]
    Inspect {
        /// The bucket that holds the object
        bucket: String,
        /// The object's key
        key: String,
        /// A version other than the latest
        #[arg(long, value_name = "ID")]
        version_id: Option<String>,
    },
}

/// Runs `object inspect`.
pub(super) async fn inspect(args: ObjectArgs) -> anyhow::Result<()> {
    let ObjectAction::Inspect { bucket, key, version_id } = args.action;
    let version = version_id.map(|id| format!("&version={}", escaped(&id))).unwrap_or_default();
    let path = format!("buckets/{}/chunks?key={}{version}", escaped(&bucket), escaped(&key));
    let chunks: Vec<ChunkPicture> = args.client.client()?.list(&path).await?;
    args.client.output().show(&chunks, |chunks| {
        if chunks.is_empty() {
            return "The object is empty, so it has no chunks.".to_owned();
        }
        chunks.iter().zip(1..).map(|(chunk, n)| describe_chunk(chunk, n, chunks.len())).collect::<Vec<_>>().join("\n\n")
    })
}

fn describe_chunk(chunk: &ChunkPicture, number: usize, total: usize) -> String {
    let rows = chunk.shards.iter().map(|shard| {
        let (state, colour) = match shard.state {
            ShardState::Ok => ("ok", Style::new().green()),
            ShardState::Misplaced => ("misplaced", Style::new().cyan()),
            ShardState::Unreachable => ("unreachable", Style::new().yellow()),
            ShardState::Damaged => ("damaged", Style::new().red()),
            ShardState::Missing => ("missing", Style::new().red()),
        };
        let server = Cell::text(shard.server.as_deref().unwrap_or("-"));
        [Cell::number(shard.index.to_string()), Cell::text(&shard.role), server, Cell::text(state).styled(colour)]
    });
    let ChunkPicture { id, layout, codec, .. } = chunk;
    let start = format!("Chunk {number} of {total}: {}", bytes(chunk.bytes));
    let title = match chunk.stored_in {
        StoredIn::Chunk => format!("{start}, {layout} {codec}, {id}"),
        StoredIn::Pack => format!("{start} in a pack with other small objects, {layout} {codec}, {id}"),
        StoredIn::Journal => {
            return format!("{start} in the catalog's journal, with full parity. It is about to be packed.");
        }
    };
    format!("{}\n{}", sanitized(&title), table(["SHARD", "HOLDS", "SERVER", "STATE"], rows, ""))
}
