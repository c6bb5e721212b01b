//! What a node tells operators: the shapes that the admin API serves.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Whether the data is safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    /// Every chunk has all the shards that it should.
    Ok,
    /// Everything can be read, with less protection than intended.
    Degraded,
    /// Some chunk has too few shards within reach to be read.
    Lost,
}

/// The state of the store, from counters.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Status {
    pub health: Health,
    /// Health in one sentence.
    pub summary: String,
    /// What an operator should know or do, most urgent first.
    pub advice: Vec<String>,
    /// The servers changed since shards were last counted, and a new count is under way.
    pub counting: bool,
    /// The layout of new writes, such as `4+2`.
    pub layout: String,
    pub codec: String,
    pub epoch: u64,
    /// Stored versions of objects.
    pub objects: u64,
    pub bytes: ByteCounts,
    pub chunks: ChunkCounts,
    pub parity: Parity,
    pub tolerance: Tolerance,
    /// `embedded` or `postgres`.
    pub catalog: String,
    #[serde(default)]
    pub format: Format,
    pub servers: Vec<ServerStatus>,
    pub jobs: Vec<JobStatus>,
    /// The buckets' rules for replication and events.
    #[serde(default)]
    pub rules: Vec<RuleStatus>,
    #[serde(default)]
    pub imports: Vec<ImportStatus>,
    pub version: String,
}

/// The store's format level.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Format {
    pub level: u8,
    /// What an upgrade through this gateway raises it to.
    pub highest: u8,
}

/// A whole copy of the catalog on some drives.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct CatalogCopy {
    /// When it was taken, in seconds since 1970.
    pub time: u64,
    pub bytes: u64,
    /// The ids of the servers that have it.
    pub servers: Vec<String>,
}

/// Sizes in bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct ByteCounts {
    /// What users stored, before coding.
    pub logical: u64,
    /// What the drives hold, garbage included.
    pub stored: u64,
    /// The part of `stored` that collection can give back.
    pub garbage: u64,
    /// The drives' raw free space, which parity takes its share of. Drives that share a file system count it once.
    pub available: u64,
    /// About how many more bytes of objects fit, at the store's layout.
    #[serde(default)]
    pub usable: u64,
}

/// Chunks by their state.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct ChunkCounts {
    pub total: u64,
    /// Readable, with fewer shards than intended.
    pub degraded: u64,
    /// With too few shards within reach to be read.
    pub lost: u64,
    /// With a shard that is waiting to move to another server.
    pub misplaced: u64,
}

/// Parity shards per chunk.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Parity {
    /// What new writes get.
    pub intended: u32,
    /// What the weakest chunk has now.
    pub achieved: u32,
}

/// How many more may fail, whichever they are, with nothing lost.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Tolerance {
    pub servers: u32,
    pub zones: u32,
}

/// What a server is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ServerState {
    Up,
    Down,
    Draining,
    Drained,
}

/// One chunk server.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ServerStatus {
    pub id: String,
    /// `HOST:PORT`, or the directory of a local drive.
    pub address: String,
    pub zone: String,
    pub state: ServerState,
    /// What its files take.
    pub bytes: u64,
    pub shards: u64,
    /// The size of its file system.
    pub capacity: u64,
    pub available: u64,
    /// Why it is down, takes no writes, or is slow.
    pub problem: Option<String>,
    /// Whether reads and writes go around it where they can.
    #[serde(default)]
    pub slow: bool,
    #[serde(default)]
    pub drive: DriveVitals,
}

/// How a drive has behaved since its server started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct DriveVitals {
    pub read_errors: u64,
    pub write_errors: u64,
    /// Shards that failed a check.
    pub damaged_shards: u64,
    /// The median of the latest reads from the device, if there were any in the last minute. One of several MiB counts
    /// as that many.
    pub read_microseconds: Option<u64>,
    /// The same for flushes.
    pub flush_microseconds: Option<u64>,
}

/// The background jobs.
// The catalog stores these by number, so a new one goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum JobKind {
    /// Restores missing shards.
    Repair,
    /// Reads and verifies every shard.
    Scrub,
    /// Gives back the space of deleted data.
    Gc,
    /// Moves shards to their homes, for servers that join or drain.
    Rebalance,
    /// Brings stored chunks to their bucket's codec and layout.
    Protect,
    /// Expires objects by their bucket's rules.
    Lifecycle,
}

/// How far a job has come.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct JobStatus {
    pub kind: JobKind,
    pub running: bool,
    /// Work done and in all, in this run or else the last, counted in `unit`.
    pub done: u64,
    pub total: u64,
    pub unit: String,
    /// Bytes written, read or freed in this run or else the last.
    pub bytes: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
    /// Starting a job gives a ticket. Every request up to this ticket has had a whole run.
    pub finished_ticket: u64,
    /// How the last run ended.
    pub last: Option<JobOutcome>,
}

/// The end of a run.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct JobOutcome {
    /// Whether a fresh count found nothing left to do.
    pub complete: bool,
    pub message: String,
    /// Seconds since 1970.
    pub at: u64,
}

/// What a rule sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RuleKind {
    Replication,
    Events,
}

/// How a rule's delivery stands. All but the backlog is shared by a bucket's rules for one destination.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct RuleStatus {
    pub kind: RuleKind,
    pub bucket: String,
    /// Its id.
    pub rule: String,
    /// The remote or the webhook.
    pub target: String,
    /// The bucket at the remote.
    pub destination: Option<String>,
    /// Changes that wait.
    pub backlog: u64,
    /// How long the oldest has waited.
    pub lag_seconds: u64,
    /// Whether replication is going through the whole bucket.
    pub catching_up: bool,
    /// Why delivery is not getting on.
    pub problem: Option<String>,
    /// Events that were dropped, or versions that could not be replicated.
    pub given_up: u64,
    /// When the last of those was, in seconds since 1970.
    pub given_up_at: Option<u64>,
    pub given_up_because: Option<String>,
}

/// The latest import from a remote. It counts versions and delete markers.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportStatus {
    pub remote: String,
    pub running: bool,
    /// The bucket that it has come to.
    pub bucket: Option<String>,
    pub copied: u64,
    pub bytes: u64,
    /// Here already.
    pub present: u64,
    /// Deleted or overwritten here, and so not brought.
    pub superseded: u64,
    /// Versions, settings and buckets that could not be brought.
    pub problems: u64,
    /// Seconds since 1970.
    pub started: u64,
    /// How it ended. It is complete if it went through everything and had no problem.
    pub last: Option<JobOutcome>,
    /// Why it did not go through everything. Status leaves this out.
    pub stopped_because: Option<String>,
}

/// A rotation of the master key, in the gateway that was asked for it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct RotationStatus {
    pub running: bool,
    /// Records resealed in this run or else the last.
    pub resealed: u64,
    /// How the last run ended.
    pub last: Option<JobOutcome>,
}

/// How much an event matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Severity {
    Info,
    Warning,
    Error,
}

/// Something that this node saw happen.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Event {
    /// Seconds since 1970.
    pub at: u64,
    pub severity: Severity,
    pub message: String,
}

/// An object with a degraded or lost chunk.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ObjectAtRisk {
    pub bucket: String,
    pub key: String,
    pub version: Option<String>,
    pub lost: bool,
}

/// Where the shards of one chunk are.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ChunkPicture {
    pub id: String,
    /// How many of the object's bytes are here.
    pub bytes: u64,
    #[serde(default)]
    pub stored_in: StoredIn,
    pub codec: String,
    pub layout: String,
    pub shards: Vec<ShardPicture>,
}

/// What holds a piece of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum StoredIn {
    /// A chunk of its own.
    #[default]
    Chunk,
    /// A chunk that it shares with other small objects.
    Pack,
    /// The catalog's journal, until it is packed with this codec and layout. It has no shards of its own.
    Journal,
}

/// One shard of a chunk.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ShardPicture {
    pub index: u32,
    /// Such as `row 2`, `projection -1` or `parity 0`.
    pub role: String,
    /// The server that has it, or else the one that should.
    pub server: Option<String>,
    pub state: ShardState,
}

/// What became of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ShardState {
    Ok,
    /// Whole, on a server that is not its home.
    Misplaced,
    Damaged,
    Missing,
    /// Its home does not answer.
    Unreachable,
}
