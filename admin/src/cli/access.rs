//! `user`, `key` and `kms`: who may use the store, and the keys that encrypt for them.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use http::Method;
use serde_json::json;
use tomos_gateway::client::http::escaped;

use super::client::ClientArgs;
use super::output::{note, sanitized};
use super::table::{Cell, table};
use super::units::timestamp;
use crate::api::shapes::{AddUser, CreateKey, CreatedKey, Key, KmsKey, User, UserPolicy};
use crate::status::RotationStatus;
use crate::typed::Confirmation;
use crate::typed::read_text;

#[derive(clap::Args)]
pub(super) struct UserArgs {
    #[command(subcommand)]
    action: UserAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum UserAction {
    /// Add a user
    #[command(after_help = "Example:\n  tomos user add backup && tomos key create backup")]
    Add {
        /// Also the user's S3 owner id and display name
        name: String,
        /// An address by which ACL grants can name the user
        #[arg(long)]
        email: Option<String>,
        /// Let the user's unrestricted keys use these commands and the dashboard
        #[arg(long)]
        admin: bool,
        /// Take the name of a removed user, with whatever was granted to it
        #[arg(long)]
        inherit: bool,
    },
    /// List the users
    #[command(after_help = "Example:\n  tomos user list --json | jq -r '.[] | select(.admin) | .name'")]
    List,
    /// Set a user's own IAM policy. With no file, show it
    #[command(after_help = "Examples:\n  tomos user policy backup policy.json\n  tomos user policy backup --remove")]
    Policy {
        /// The user
        name: String,
        /// A policy in JSON, with no Principal
        file: Option<PathBuf>,
        /// Take the policy away
        #[arg(long, conflicts_with = "file")]
        remove: bool,
    },
    /// Remove a user and revoke its keys
    #[command(after_help = "Example:\n  tomos user remove backup --yes")]
    Remove {
        /// The user
        name: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

#[derive(clap::Args)]
pub(super) struct KeyArgs {
    #[command(subcommand)]
    action: KeyAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum KeyAction {
    /// Create an access key, and show its secret once
    #[command(after_help = "\
Examples:
  tomos bucket create backups --owner backup && tomos key create backup --bucket backups
  tomos bucket grant assets web --read && tomos key create web
  tomos key create prometheus --monitor")]
    Create {
        /// Whose key it is
        user: String,
        /// Use this access key in place of a generated one
        #[arg(long, requires = "secret_key", value_name = "KEY")]
        access_key: Option<String>,
        /// Use this secret in place of a generated one
        #[arg(long, requires = "access_key", value_name = "SECRET", allow_hyphen_values = true)]
        secret_key: Option<String>,
        /// Limit the key to this bucket; may be repeated
        #[arg(long = "bucket", value_name = "BUCKET")]
        buckets: Vec<String>,
        /// Refuse every change made with the key
        #[arg(long)]
        read_only: bool,
        /// Let the key read status and metrics, and nothing else
        #[arg(long, conflicts_with_all = ["buckets", "read_only"])]
        monitor: bool,
    },
    /// List the access keys, without their secrets
    #[command(after_help = "Example:\n  tomos key list backup")]
    List {
        /// Only this user's keys
        user: Option<String>,
    },
    /// Revoke an access key at once, on every gateway
    #[command(after_help = "Example:\n  tomos key revoke ACCESS_KEY --yes")]
    Revoke {
        /// The access key
        key: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

#[derive(clap::Args)]
pub(super) struct KmsArgs {
    #[command(subcommand)]
    action: KmsAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum KmsAction {
    /// Create a key, sealed under the server's TOMOS_MASTER_KEY
    #[command(after_help = "\
Example:
  tomos kms create payroll
  aws s3 cp march.csv s3://books/ --sse aws:kms --sse-kms-key-id payroll")]
    Create {
        /// The key id that S3 requests will give
        name: String,
    },
    /// List the keys
    #[command(after_help = "Example:\n  tomos kms list")]
    List,
    /// Reseal under TOMOS_MASTER_KEY what TOMOS_OLD_MASTER_KEY sealed. Every gateway must have been given both
    #[command(after_help = "Example:\n  tomos kms rotate --wait")]
    Rotate {
        #[command(flatten)]
        wait: super::job::Wait,
    },
}

/// Runs a `user` command.
pub(super) async fn user(args: UserArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        UserAction::Add { name, email, admin, inherit } => {
            let user: User = client.call(Method::POST, "users", &AddUser { name, email, admin, inherit }).await?;
            output.say(&user, &format!("Added user {}. `tomos key create` gives it a key.", user.name))
        }
        UserAction::List => output.show(&client.list::<User>("users").await?, |users| {
            let rows = users.iter().map(|user| {
                let role = if user.admin { "administrator" } else { "user" };
                [&user.name, role, user.email.as_deref().unwrap_or("-")].map(Cell::text)
            });
            table(["USER", "ROLE", "EMAIL"], rows, "No users. Add one with `tomos user add NAME`.")
        }),
        UserAction::Policy { name, file, remove } => {
            let path = format!("users/{}/policy", escaped(&name));
            if let Some(file) = file {
                let policy =
                    UserPolicy { policy: read_text(&file).with_context(|| format!("cannot read {}", file.display()))? };
                client.send(Method::PUT, &path, serde_json::to_vec(&policy)?).await?;
                output.say(&policy, &format!("Set the policy of {name}."))
            } else if remove {
                client.act(Method::DELETE, &path).await?;
                output.say(&json!({ "removed": name }), &format!("{name} has no policy now."))
            } else {
                output.show(&client.get::<UserPolicy>(&path).await?, |it| {
                    it.policy.lines().map(|line| sanitized(&line.replace('\t', "  ")) + "\n").collect()
                })
            }
        }
        UserAction::Remove { name, confirmation } => {
            confirmation.require(&format!("This removes user {name} and revokes its keys."))?;
            client.act(Method::DELETE, &format!("users/{}", escaped(&name))).await?;
            output.say(&json!({ "removed": name }), &format!("Removed user {name}."))
        }
    }
}

/// Runs a `key` command.
pub(super) async fn key(args: KeyArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        KeyAction::Create { user, access_key, secret_key, buckets, read_only, monitor } => {
            let request = CreateKey { user, access_key, secret_key, buckets, read_only, monitor };
            let created: CreatedKey = client.call(Method::POST, "keys", &request).await?;
            created.warning.iter().for_each(|warning| note(&format!("warning: {}", sanitized(warning))));
            output.show(&created, |CreatedKey { key, secret_key, .. }| {
                let lines = [
                    format!(
                        "Created a key for {} ({}). The secret is not shown again.",
                        key.user,
                        describe_limits(key)
                    ),
                    format!("Access key: {}", key.access_key),
                    format!("Secret key: {secret_key}"),
                ];
                lines.map(|line| sanitized(&line)).join("\n")
            })
        }
        KeyAction::List { user } => {
            let path = user.map_or_else(|| "keys".to_owned(), |user| format!("keys?user={}", escaped(&user)));
            output.show(&client.list::<Key>(&path).await?, |keys| {
                let row = |key: &Key| {
                    [&key.access_key, &key.user, &timestamp(key.created), &describe_limits(key)].map(Cell::text)
                };
                let empty = "No keys. Create one with `tomos key create USER`.";
                table(["ACCESS KEY", "USER", "CREATED", "ACCESS"], keys.iter().map(row), empty)
            })
        }
        KeyAction::Revoke { key, confirmation } => {
            confirmation.require(&format!("This revokes key {key}; whatever uses it stops working at once."))?;
            client.act(Method::DELETE, &format!("keys/{}", escaped(&key))).await?;
            output.say(&json!({ "revoked": key }), &format!("Revoked key {key}."))
        }
    }
}

/// What the key may do, in a few words.
fn describe_limits(key: &Key) -> String {
    if key.monitor {
        return "status and metrics only".to_owned();
    }
    let rights = if key.read_only { "read only" } else { "read and write" };
    if key.buckets.is_empty() { rights.to_owned() } else { format!("{rights}, in {}", key.buckets.join(", ")) }
}

/// Runs a `kms` command.
pub(super) async fn kms(args: KmsArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        KmsAction::Create { name } => {
            let key: KmsKey = client.call(Method::POST, "kms-keys", &KmsKey { name }).await?;
            output.say(&key, &format!("Created KMS key {}.", key.name))
        }
        KmsAction::Rotate { wait } => {
            let rotation: RotationStatus = client.post("master-key/rotation").await?;
            if !wait.wanted() {
                return output.say(&rotation, "Started the rotation. `tomos status` says while the old key is needed.");
            }
            let ended = |rotation: RotationStatus| (!rotation.running).then_some(rotation);
            let rotation = super::job::poll(&client, "master-key/rotation", "the rotation", ended).await?;
            let last = rotation.last.as_ref().context("the gateway was restarted; run the rotation again")?;
            ensure!(last.complete, "the rotation left work undone: {}", sanitized(&last.message));
            output.say(&rotation, &format!("The rotation finished: {}.", last.message))
        }
        KmsAction::List => output.show(&client.list::<KmsKey>("kms-keys").await?, |keys| {
            let rows = keys.iter().map(|key| [Cell::text(&key.name)]);
            table(["KMS KEY"], rows, "No KMS keys. Create one with `tomos kms create NAME`.")
        }),
    }
}
