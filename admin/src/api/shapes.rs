//! The requests and replies that the admin API and the commands share. What a node reports is in `status`.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::status::JobKind;

/// The job's name in paths and in messages.
pub(crate) fn job_name(kind: JobKind) -> &'static str {
    match kind {
        JobKind::Repair => "repair",
        JobKind::Scrub => "scrub",
        JobKind::Gc => "gc",
        JobKind::Rebalance => "rebalance",
        JobKind::Protect => "protect",
        JobKind::Lifecycle => "lifecycle",
    }
}

/// The body of every reply that is not a success.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Failure {
    pub error: Problem,
}

/// What went wrong.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Problem {
    /// For programs, such as `not_found`.
    pub code: String,
    /// For people: the cause, and the fix if there is one.
    pub message: String,
}

/// Part of a list.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Page<T> {
    pub items: Vec<T>,
    /// Pass this as `after` to get the next page. It is null on the last page.
    pub next: Option<String>,
}

/// Options for a run of a job.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StartJob {
    /// For `gc`: how long deleted data is kept for readers that are still under way.
    #[schema(example = "0s")]
    pub grace: Option<String>,
}

/// A request for a run of a job. The run has ended once that job's `finished_ticket` reaches `ticket`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Ticket {
    pub job: JobKind,
    pub ticket: u64,
}

/// A server to join the store.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct AddServer {
    /// `HOST:PORT` of a chunk server, or the absolute path of a directory on the gateway's machine.
    pub address: String,
    pub zone: Option<String>,
}

/// A bucket and what it holds.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Bucket {
    pub name: String,
    /// Empty if it is another user, and the caller is not an administrator.
    pub owner: String,
    /// Seconds since 1970.
    pub created: u64,
    /// `off`, `enabled` or `suspended`.
    pub versioning: String,
    /// Stored versions of objects.
    pub objects: u64,
    pub bytes: u64,
    /// The most bytes that it may hold, with its unfinished uploads.
    #[serde(default)]
    pub quota: Option<u64>,
    /// Set if the caller neither owns the bucket nor has a grant of it. `objects` and `bytes` are then 0.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub usage_hidden: bool,
}

/// A bucket to create.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CreateBucket {
    pub name: String,
    /// The caller's user by default.
    pub owner: Option<String>,
}

/// What a user may do with a bucket's objects.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Access {
    Read,
    /// Reading too.
    Write,
}

/// A grant to make.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SetGrant {
    pub access: Access,
}

/// A user to whom a bucket is granted.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Grant {
    pub user: String,
    pub access: Access,
}

/// A bucket's quota.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Quota {
    /// Null for no limit.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    pub bytes: Option<u64>,
}

/// A user's own policy.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct UserPolicy {
    /// The text of an IAM policy, with no `Principal`.
    pub policy: String,
}

/// A change to a bucket's protection. A field that is left out keeps its value.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Protect {
    /// `mojette`, `mojette-dispersed` or `rs`.
    pub codec: Option<String>,
    /// `K+M`, or `auto` to follow the store again.
    #[schema(example = "4+2")]
    pub layout: Option<String>,
    /// Rewrite the objects that are stored in smaller chunks than new ones get.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rechunk: bool,
}

/// A user to add.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct AddUser {
    pub name: String,
    pub email: Option<String>,
    /// Whether the user's unrestricted keys may use the whole of this API.
    #[serde(default)]
    pub admin: bool,
    /// Whether the name may be a removed user's, whose grants and objects then come with it.
    #[serde(default)]
    pub inherit: bool,
}

/// A user. The name is also its S3 owner id and display name.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct User {
    pub name: String,
    pub email: Option<String>,
    pub admin: bool,
}

/// A key to create. Leave out both halves to have them generated.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CreateKey {
    pub user: String,
    pub access_key: Option<String>,
    pub secret_key: Option<String>,
    /// The only buckets that the key may reach. Empty means no limit.
    #[serde(default)]
    pub buckets: Vec<String>,
    #[serde(default)]
    pub read_only: bool,
    /// A key for status and metrics alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub monitor: bool,
}

/// An access key, without its secret.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Key {
    pub access_key: String,
    pub user: String,
    /// The only buckets that the key may reach. Empty means no limit.
    pub buckets: Vec<String>,
    pub read_only: bool,
    /// Whether it is for status and metrics alone.
    #[serde(default)]
    pub monitor: bool,
    /// Seconds since 1970.
    pub created: u64,
}

/// A new key. No other reply contains its secret.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct CreatedKey {
    #[serde(flatten)]
    pub key: Key,
    pub secret_key: String,
    /// Set if the key can reach no bucket yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// A named key for SSE-KMS.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct KmsKey {
    pub name: String,
}

/// Another S3 store to add.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct AddRemote {
    pub name: String,
    /// Such as `https://s3.example.com`.
    pub url: String,
    pub access_key: String,
    pub secret_key: String,
    /// `us-east-1` by default.
    pub region: Option<String>,
    /// Name buckets in the host, and not in the path.
    #[serde(default)]
    pub virtual_hosted: bool,
    /// Whether one of that name may be replaced. It keeps what has been allowed.
    #[serde(default)]
    pub replace: bool,
}

/// A webhook to add.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct AddWebhook {
    pub name: String,
    pub url: String,
    /// Sent as `Authorization: Bearer`.
    pub token: Option<String>,
    /// Send events as MinIO does.
    #[serde(default)]
    pub minio_envelope: bool,
    /// Whether one of that name may be replaced. It keeps what has been allowed.
    #[serde(default)]
    pub replace: bool,
}

/// A remote or a webhook, without its secret.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Target {
    pub name: String,
    pub url: String,
    /// Of a remote.
    pub region: Option<String>,
    /// Of a webhook.
    pub minio_envelope: Option<bool>,
    /// The buckets whose owners may use it.
    pub allowed: Vec<Allowance>,
    /// Set if a remote that has just been added did not list its buckets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// A bucket whose owner may use a remote or a webhook.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Allowance {
    pub bucket: String,
    /// The bucket at the remote.
    pub destination: Option<String>,
}

/// What to import.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StartImport {
    /// Each is `NAME`, or `THERE:HERE` to give it another name. Empty means all.
    #[serde(default)]
    pub buckets: Vec<String>,
    /// Who gets the buckets that are made. The caller's user by default.
    pub owner: Option<String>,
}

/// Something that an import could not bring.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportProblem {
    /// Its name at the source.
    pub bucket: String,
    pub key: Option<String>,
    pub version: Option<String>,
    pub reason: String,
}

/// How a bucket's new objects are coded.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Protection {
    pub codec: String,
    pub layout: String,
    /// Whether the bucket follows the store's default.
    pub inherited: bool,
}
