//! What is asked of a chunk server and what it answers, whether it runs in this process or another.
//!
//! These types are the cluster protocol: a change to them, other than a new variant at the end, needs a new version.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::digest::{RangeId, SetDigest, ShardClass};
use crate::disk::{Space, Vitals};
use crate::engine::{Place, Stored, Usage};
use crate::ids::{ChunkId, DriveId, Epoch, ServerId, StoreId};
use crate::journal_files::protocol as journal;
use crate::level::Level;
use crate::map::{Map, Member};
use crate::shard::{Digests, Shard};

/// The most shards that one request lists, looks up or deletes.
pub const MAX_BATCH: usize = 4096;

/// Whose drive this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub store: StoreId,
    pub server: ServerId,
    pub drive: DriveId,
}

/// The right to delete. A server remembers the highest that it has seen and refuses any lower, so a catalog that is
/// empty or behind, or a worker that lost its lease, deletes nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    /// Raised when an operator accepts a catalog that was imported or restored.
    pub incarnation: u64,
    /// Raised each time a process takes over the workers.
    pub term: u64,
    /// How many blobs the catalog has ever committed.
    pub commits: u64,
}

impl Authority {
    /// Whether this is at least as recent as `other` in every way.
    pub fn covers(&self, other: &Authority) -> bool {
        self.incarnation > other.incarnation
            || (self.incarnation == other.incarnation && self.term >= other.term && self.commits >= other.commits)
    }
}

/// Which drive a request is meant for, and how to reach it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    pub server: ServerId,
    pub drive: DriveId,
    pub endpoint: Option<String>,
}

impl From<&Member> for Target {
    fn from(member: &Member) -> Self {
        Target { server: member.id, drive: member.drive, endpoint: member.address.endpoint.clone() }
    }
}

/// What goes with every request.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) server: ServerId,
    pub(crate) drive: DriveId,
    /// That of the sender's map.
    pub(crate) epoch: Epoch,
}

/// A survivor in a chain of repair, and the number of its shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Hop {
    pub(crate) target: Target,
    pub(crate) index: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Asks for the server's [`Report`]. The workers' probes carry their authority, which the server then remembers.
    Probe(Option<Authority>),
    /// Labels a blank drive. A drive that has a label takes a new one only for the same store and server.
    Format(Label),
    /// Durably keeps a newer map, and refuses older epochs from then on.
    Install(Arc<Map>),
    GetMap,
    /// `notable` marks a shard of a chunk that the workers should look at: on a spare, or written narrow.
    Put {
        stored: Box<Stored>,
        notable: bool,
    },
    /// The blocks of whichever shard of the chunk the server holds.
    Read {
        chunk: ChunkId,
        stripes: Range<u32>,
    },
    List {
        positions: RangeInclusive<u64>,
    },
    Stat(Vec<ChunkId>),
    Delete {
        authority: Authority,
        shards: Vec<(ChunkId, Option<u8>)>,
    },
    /// Reads whole shards from the device, and records which are damaged.
    Verify(Vec<ChunkId>),
    Compact {
        percent: u8,
    },
    /// Computes a shard from a chain of `k` survivors, checks it and stores it.
    Rebuild {
        shard: Shard,
        chain: Vec<Hop>,
    },
    /// The running sum for `goal`: this server's part, which is shard `own`, and that of the `upstream` chain.
    Sum {
        goal: Shard,
        survivors: Vec<u8>,
        own: u8,
        upstream: Vec<Hop>,
    },
    /// Copies a shard from another server, checks it and stores it.
    Fetch {
        chunk: ChunkId,
        from: Target,
    },
    Export(ChunkId),
    Journal(journal::Request),
    // A server of format level 1 knows none of those that follow.
    /// Durably raises the drive's level, after which releases below it are refused.
    Upgrade(Level),
    Copies(CopyRequest),
    /// Brings into the page cache what a long read is about to ask for piece by piece.
    Prefetch {
        chunk: ChunkId,
        stripes: Range<u32>,
    },
    /// Checks the next few shards in the order in which they lie on the drive.
    Scrub(Place),
    /// Replaces the bad blocks of the server's shard, each from any `k` of the `siblings` that have its stripe.
    Patch {
        chunk: ChunkId,
        siblings: Vec<Hop>,
    },
    /// As `Sum`, for some stripes alone.
    SumOf {
        goal: Shard,
        survivors: Vec<u8>,
        own: u8,
        upstream: Vec<Hop>,
        stripes: Range<u32>,
    },
    /// The digests of the shards in some ranges of positions.
    Digests(RangeInclusive<RangeId>),
}

/// The most bytes of a copy of the catalog in one message.
pub(crate) const COPY_PIECE: usize = 1 << 20;

/// A request about the copies of the catalog, each of which is named by its time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum CopyRequest {
    List,
    /// The next piece. The copy is listed once its `last` piece is flushed.
    Write {
        time: u64,
        offset: u64,
        bytes: Bytes,
        last: bool,
    },
    Read {
        time: u64,
        offset: u64,
    },
    Remove {
        time: u64,
        authority: Authority,
    },
}

/// A whole export of the catalog on one drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CatalogCopy {
    /// When it was taken, in seconds since 1970.
    pub time: u64,
    pub len: u64,
}

/// A shard that a server has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub shard: Shard,
    /// It failed a check, and does not count.
    pub damaged: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Report(Box<Report>),
    Map(Option<Arc<Map>>),
    Blocks {
        shard: Shard,
        #[serde(skip)]
        blocks: Bytes,
    },
    /// The shards in order, and the position to go on from if there are more.
    Listing {
        held: Vec<Held>,
        next: Option<u64>,
    },
    Found(Vec<Option<Held>>),
    Freed(u64),
    Sum {
        digests: Box<Digests>,
        #[serde(skip)]
        sum: Bytes,
    },
    Shard(Box<Stored>),
    Journal(journal::Reply),
    // A gateway of format level 1 is sent none of those that follow.
    Examined(Box<Report>, Box<Details>),
    Copies(Vec<CatalogCopy>),
    Piece(Bytes),
    /// The shards that were checked, and the place to go on from if there are more.
    Scrubbed {
        held: Vec<Held>,
        next: Option<Place>,
    },
    /// The bytes of blocks that were replaced.
    Patched(u64),
    /// `None` while the server's index is being mended.
    Digests(Option<Vec<(ShardClass, SetDigest)>>),
}

/// What a server adds to its [`Report`]. One of format level 1 says nothing, and has the default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Details {
    /// The highest level that its release knows.
    pub supported: Level,
    /// The level of its drive.
    pub level: Level,
    pub read_only: bool,
    pub vitals: Vitals,
}

/// A server's account of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Fresh each time the drive is opened, after which it may hold less than before.
    pub boot: u64,
    /// Whether that opening found files missing or damaged.
    pub losses: bool,
    /// `None` for a blank drive.
    pub label: Option<Label>,
    pub zone: String,
    pub mount_point: bool,
    pub epoch: Epoch,
    pub authority: Authority,
    pub space: Space,
    pub usage: Usage,
    /// Why it takes no new shards.
    pub write_problem: Option<Failure>,
    /// How many notable things have happened to chunks since `boot`, and the positions of the latest, oldest first.
    pub notices: u64,
    pub noticed: Vec<u64>,
}

impl Report {
    /// Whether it is for want of space that the drive takes no new shards.
    pub fn is_full(&self) -> bool {
        self.write_problem == Some(Failure::Full)
    }
}

/// Why a server did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Unreachable(String),
    /// It answers, but its drive is missing, blank, or not the one that the map names.
    #[error("{0}")]
    NoDrive(String),
    /// The drive is there, but is locked by another process, closed to this one, or of a newer format.
    #[error("{0}")]
    Unusable(String),
    #[error("the server has a newer map")]
    Stale,
    #[error("the server has an older map")]
    Behind,
    #[error("the server has no such shard")]
    Absent,
    #[error("the shard is damaged")]
    Damaged,
    #[error("the server holds another shard of that chunk")]
    Occupied,
    #[error("the drive is full")]
    Full,
    #[error("the drive failed: {0}")]
    Disk(String),
    #[error("the server has seen a later catalog or worker, and deletes nothing for this one")]
    Outranked,
    #[error("survivor {0} failed: {1}")]
    Survivor(ServerId, String),
    #[error("the rebuilt shard does not match its siblings' checksum")]
    Mismatch,
    #[error("a malformed message: {0}")]
    Malformed(String),
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Failure::Full,
            _ => Failure::Disk(error.to_string()),
        }
    }
}

impl Failure {
    const SILENCE: &str = "no answer";

    /// For a server that may be there, and has not answered in time.
    pub fn silence(how: &str) -> Self {
        Failure::Unreachable(format!("{} {how}", Self::SILENCE))
    }

    /// Whether the server may be slow or hung, rather than gone.
    pub fn is_silence(&self) -> bool {
        matches!(self, Failure::Unreachable(why) if why.contains(Self::SILENCE))
    }

    pub(crate) fn read_only() -> Self {
        Failure::Disk("it is read-only".into())
    }

    pub(crate) fn unexpected_reply() -> Self {
        Failure::Malformed("the reply does not fit the request".into())
    }
}

/// Each kind of traffic has a connection of its own, so that a probe never waits behind megabytes of shards.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Control,
    Read,
    Write,
    Background,
    Prefetch,
    Repair,
}

impl Lane {
    pub(crate) const COUNT: usize = Lane::Repair as usize + 1;
}

impl Request {
    /// Whether it changes what a drive holds, other than its map and what checks have found.
    pub(crate) fn writes(&self) -> bool {
        match self {
            Request::Journal(request) => request.0.writes(),
            Request::Copies(request) => matches!(request, CopyRequest::Write { .. } | CopyRequest::Remove { .. }),
            Request::Format(_) | Request::Put { .. } | Request::Delete { .. } | Request::Compact { .. } => true,
            Request::Rebuild { .. } | Request::Fetch { .. } | Request::Upgrade(_) | Request::Patch { .. } => true,
            Request::Prefetch { .. } | Request::Scrub(_) | Request::SumOf { .. } | Request::Digests(_) => false,
            Request::Probe(_) | Request::Install(_) | Request::GetMap | Request::Read { .. } => false,
            Request::List { .. } | Request::Stat(_) | Request::Verify(_) | Request::Sum { .. } | Request::Export(_) => {
                false
            }
        }
    }

    pub(crate) fn lane(&self) -> Lane {
        match self {
            Request::Probe(_) | Request::GetMap | Request::Journal(_) => Lane::Control,
            Request::Read { .. } => Lane::Read,
            Request::Put { .. } => Lane::Write,
            Request::Prefetch { .. } => Lane::Prefetch,
            Request::Rebuild { .. } | Request::Fetch { .. } | Request::Patch { .. } => Lane::Repair,
            _ => Lane::Background,
        }
    }

    pub(crate) fn time_limit(&self) -> Duration {
        Duration::from_secs(match self {
            Request::Probe(_) => 6,
            // Each hop of a chain gives up before the one that waits for it, so the blame lands on the right one.
            Request::Sum { upstream, .. } | Request::SumOf { upstream, .. } => 60 + upstream.len() as u64,
            Request::Patch { .. } | Request::Scrub(_) => 120,
            Request::Rebuild { .. } | Request::Fetch { .. } | Request::Verify(_) => 120,
            Request::Compact { .. } => 600,
            _ => 30,
        })
    }
}

/// A message that may have a payload, which is sent after it in the frame so that it is not copied to be serialised.
pub(crate) trait Carrier {
    fn payload(&mut self) -> Option<&mut Bytes>;
}

impl Carrier for (Envelope, Request) {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match &mut self.1 {
            Request::Put { stored, .. } => Some(&mut stored.payload),
            _ => None,
        }
    }
}

impl Carrier for Result<Reply, Failure> {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match self.as_mut().ok()? {
            Reply::Blocks { blocks: bytes, .. } | Reply::Sum { sum: bytes, .. } => Some(bytes),
            Reply::Shard(stored) => Some(&mut stored.payload),
            _ => None,
        }
    }
}
