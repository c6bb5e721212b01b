//! `bucket` and `object`: how data is protected, and where its shards are.

use console::Style;
use http::Method;
use tomos_codec::{Codec, Layout};

use super::client::ClientArgs;
use super::job::{self, Wait};
use super::output::inert;
use super::table::{Cell, table};
use super::units::{bytes, count, moment};
use crate::api::shapes::{Bucket, Protect, Protection, StartJob};
use crate::outbound::escaped;
use crate::status::{ChunkPicture, JobKind, ShardState, StoredIn};

#[derive(clap::Args)]
pub(super) struct BucketArgs {
    #[command(subcommand)]
    action: BucketAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum BucketAction {
    /// List every user's buckets, with what they hold
    #[command(after_help = "Example:\n  tomos bucket list --json | jq 'max_by(.bytes)'")]
    List,
    /// Set a bucket's codec and layout, for new and stored objects. With neither, show them
    #[command(
        after_help = "Examples:\n  tomos bucket protect photos\n  tomos bucket protect photos --layout 4+3 --wait"
    )]
    Protect {
        /// The bucket
        name: String,
        /// mojette, mojette-dispersed or rs
        #[arg(long)]
        codec: Option<Codec>,
        /// K data shards and M parity shards; any M may be lost
        #[arg(long, value_name = "K+M")]
        layout: Option<Layout>,
        /// Rewrite the objects that are stored in smaller chunks than new ones get, so that hard disks read them faster
        #[arg(long)]
        rechunk: bool,
        #[command(flatten)]
        wait: Wait,
    },
}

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

/// Runs a `bucket` command.
pub(super) async fn run(args: BucketArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        BucketAction::List => output.show(&client.list("buckets").await?, |buckets| overview(buckets)),
        BucketAction::Protect { name, codec, layout, rechunk, wait } => {
            let path = format!("buckets/{}/protection", escaped(&name));
            if codec.is_none() && layout.is_none() && !rechunk {
                if wait.wanted() {
                    let ticket = job::start(&client, JobKind::Protect, &StartJob::default()).await?;
                    return wait.follow(&client, output, ticket).await;
                }
                let now: Protection = client.get(&path).await?;
                let source = if now.inherited { "the store's default" } else { "set for this bucket" };
                return output.say(&now, &format!("{name}: {} {} ({source})", now.layout, now.codec));
            }
            let change =
                Protect { codec: codec.map(|c| c.to_string()), layout: layout.map(|l| l.to_string()), rechunk };
            wait.follow(&client, output, client.call(Method::PUT, &path, &change).await?).await
        }
    }
}

fn overview(buckets: &[Bucket]) -> String {
    let rows = buckets.iter().map(|bucket| {
        [
            Cell::text(&bucket.name),
            Cell::text(&bucket.owner),
            Cell::number(count(bucket.objects)),
            Cell::number(bytes(bucket.bytes)),
            Cell::text(&bucket.versioning),
            Cell::text(moment(bucket.created)),
        ]
    });
    let empty = "No buckets. Make one in the dashboard, or with `aws s3 mb s3://NAME`.";
    table(["BUCKET", "OWNER", "OBJECTS", "SIZE", "VERSIONING", "CREATED"], rows, empty)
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
        chunks.iter().zip(1..).map(|(chunk, n)| picture(chunk, n, chunks.len())).collect::<Vec<_>>().join("\n\n")
    })
}

fn picture(chunk: &ChunkPicture, number: usize, total: usize) -> String {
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
    format!("{}\n{}", inert(&title), table(["SHARD", "HOLDS", "SERVER", "STATE"], rows, ""))
}
