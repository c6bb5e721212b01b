//! `bucket`: making buckets, and setting who may use them, how much they hold and how they are protected.

use http::Method;
use serde_json::json;
use tomos_codec::{Codec, Layout};
use tomos_gateway::client::http::escaped;

use super::client::ClientArgs;
use super::job::{self, Wait};
use super::table::{Cell, table};
use super::units::{bytes, count, timestamp};
use crate::api::shapes::{Access, Bucket, CreateBucket, Grant, Protect, Protection, Quota, SetGrant, StartJob};
use crate::status::JobKind;
use crate::store::LayoutChoice;
use crate::typed::Confirmation;
use crate::typed::size::Limit;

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
    /// Create a bucket
    #[command(after_help = "Example:\n  tomos bucket create backups --owner backup")]
    Create {
        /// From 3 to 63 lower-case letters, digits, dashes and dots
        name: String,
        /// The user who may do everything with it [default: yours]
        #[arg(long, value_name = "USER")]
        owner: Option<String>,
    },
    /// Let a user read or write a bucket's objects
    #[command(after_help = "Example:\n  tomos bucket grant photos backup --read")]
    #[command(group(clap::ArgGroup::new("access").required(true).multiple(true)))]
    Grant {
        /// The bucket
        bucket: String,
        /// Who gets the right, for all of its keys
        user: String,
        /// List and get objects
        #[arg(long, group = "access")]
        read: bool,
        /// Put and delete them too
        #[arg(long, group = "access")]
        write: bool,
    },
    /// List the users to whom a bucket is granted
    #[command(after_help = "Example:\n  tomos bucket grants photos")]
    Grants {
        /// The bucket
        bucket: String,
    },
    /// Take a grant away
    #[command(after_help = "Example:\n  tomos bucket revoke photos backup")]
    Revoke {
        /// The bucket
        bucket: String,
        /// Who loses the right
        user: String,
    },
    /// Limit what a bucket may hold. With no size, show the limit
    #[command(
        after_help = "Examples:\n  tomos bucket quota photos --size 500GiB\n  tomos bucket quota photos --size none"
    )]
    Quota {
        /// The bucket
        bucket: String,
        /// For all versions and unfinished uploads together
        #[arg(long, value_name = "SIZE|none")]
        size: Option<Limit>,
    },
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
        /// K data shards and M parity shards, of which any M may be lost; or auto, to follow the store again
        #[arg(long, value_name = "auto|K+M")]
        layout: Option<LayoutChoice>,
        /// Rewrite the objects that are stored in smaller chunks than new ones get, so that hard disks read them faster
        #[arg(long)]
        rechunk: bool,
        #[command(flatten)]
        confirmation: Confirmation,
        #[command(flatten)]
        wait: Wait,
    },
}

/// Runs a `bucket` command.
pub(super) async fn run(args: BucketArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        BucketAction::List => output.show(&client.list("buckets").await?, |buckets| overview(buckets)),
        BucketAction::Create { name, owner } => {
            let bucket: Bucket = client.call(Method::POST, "buckets", &CreateBucket { name, owner }).await?;
            output.say(&bucket, &format!("Created bucket {}, owned by {}.", bucket.name, bucket.owner))
        }
        BucketAction::Grant { bucket, user, write, .. } => {
            let access = if write { Access::Write } else { Access::Read };
            let grant: Grant = client.call(Method::PUT, &grant_path(&bucket, &user), &SetGrant { access }).await?;
            output.say(&grant, &format!("{user} may {} {bucket}.", verbs(grant.access)))
        }
        BucketAction::Grants { bucket } => {
            output.show(&client.list::<Grant>(&format!("buckets/{}/grants", escaped(&bucket))).await?, |grants| {
                let rows = grants.iter().map(|grant| [&grant.user, verbs(grant.access)].map(Cell::text));
                table(["USER", "MAY"], rows, "No grants. `tomos bucket grant` makes one.")
            })
        }
        BucketAction::Revoke { bucket, user } => {
            client.act(Method::DELETE, &grant_path(&bucket, &user)).await?;
            output.say(&json!({ "revoked": user }), &format!("{bucket} is no longer granted to {user}."))
        }
        BucketAction::Quota { bucket, size } => {
            let path = format!("buckets/{}/quota", escaped(&bucket));
            let quota: Quota = match size {
                Some(Limit(bytes)) => client.call(Method::PUT, &path, &Quota { bytes }).await?,
                None => client.get(&path).await?,
            };
            let limit = quota.bytes.map_or("no quota".to_owned(), |it| format!("a quota of {}", bytes(it)));
            output.say(&quota, &format!("{bucket} has {limit}."))
        }
        BucketAction::Protect { name, codec, layout, rechunk, confirmation, wait } => {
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
            if let Some(LayoutChoice(Some(layout))) = layout {
                let now: Layout = client.get::<Protection>(&path).await?.layout.parse()?;
                if layout.m() < now.m() {
                    let effect = match layout.m() {
                        0 => "Losing any one drive will then lose data".to_owned(),
                        m => format!("They will survive the loss of {m} drives, and not of {}", now.m()),
                    };
                    confirmation
                        .ask_or_warn(&format!("{layout} takes parity away from the objects in {name}. {effect}."))?;
                }
            }
            let change =
                Protect { codec: codec.map(|c| c.to_string()), layout: layout.map(|l| l.to_string()), rechunk };
            wait.follow(&client, output, client.call(Method::PUT, &path, &change).await?).await
        }
    }
}

fn grant_path(bucket: &str, user: &str) -> String {
    format!("buckets/{}/grants/{}", escaped(bucket), escaped(user))
}

fn verbs(access: Access) -> &'static str {
    if access == Access::Write { "read and write" } else { "read" }
}

fn overview(buckets: &[Bucket]) -> String {
    let rows = buckets.iter().map(|bucket| {
        [
            Cell::text(&bucket.name),
            Cell::text(&bucket.owner),
            Cell::number(count(bucket.objects)),
            Cell::number(bytes(bucket.bytes)),
            Cell::text(&bucket.versioning),
            Cell::text(timestamp(bucket.created)),
            Cell::number(bucket.quota.map_or("-".to_owned(), bytes)),
        ]
    });
    let empty = "No buckets. Make one with `tomos bucket create NAME`.";
    table(["BUCKET", "OWNER", "OBJECTS", "SIZE", "VERSIONING", "CREATED", "QUOTA"], rows, empty)
}
