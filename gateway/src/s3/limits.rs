//! The bounds on what a client may send and how long it may take. `docs/reference/s3.md` lists them.

use std::time::Duration;

pub(super) const MAX_KEY_BYTES: usize = 1024;
/// Names and values of `x-amz-meta-*` together.
pub(super) const MAX_USER_METADATA_BYTES: usize = 2048;
/// The same, with `Content-Type` and its kin.
pub(super) const MAX_METADATA_BYTES: usize = 8192;
/// The request's target and headers.
pub(super) const MAX_HEAD_BYTES: usize = 32 * 1024;
pub(super) const MAX_QUERY_PARAMETERS: usize = 100;
/// A prefix or marker of a listing.
pub(super) const MAX_MARKER_BYTES: usize = 2048;
/// Entries in a page of a listing, and keys in a batch delete.
pub(super) const MAX_PAGE: usize = 1000;
pub(super) const MAX_BUCKETS_PAGE: usize = 10_000;

/// XML that lists parts or keys.
pub(super) const MAX_LIST_DOCUMENT_BYTES: usize = 4 << 20;
/// Any other XML or JSON.
pub(super) const MAX_DOCUMENT_BYTES: usize = 512 * 1024;
pub(super) const MAX_POLICY_BYTES: usize = 20 * 1024;
/// Without white space. It travels in the session's token, and proxies allow a header 8 KiB.
pub(super) const MAX_SESSION_POLICY_BYTES: usize = 4096;
pub(super) const SESSION_SECONDS: std::ops::RangeInclusive<u64> = 900..=43_200;
/// The fields of a form that come before its file.
pub(super) const MAX_FORM_BYTES: usize = 32 * 1024;
pub(super) const MAX_XML_DEPTH: usize = 16;
pub(super) const MAX_XML_ELEMENTS: usize = 60_000;
/// A signed body that comes without its hash, and so must be read before its signature can be checked.
pub(super) const MAX_UNHASHED_BODY_BYTES: usize = 8 << 20;
/// All bodies that are held whole, together: so much for known callers, and as much again for unknown ones.
pub(super) const BUFFER_BUDGET_BYTES: usize = 16 << 20;
/// Requests whose bodies are being read before anyone is known to have a right to send them.
pub(super) const MAX_UNKNOWN_SENDERS: usize = 64;
pub(super) const BUFFER_WAIT: Duration = Duration::from_secs(2);

pub(super) const MAX_CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);
pub(super) const MAX_PRESIGNED_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// Further connections wait in the kernel's queue.
pub(super) const MAX_CONNECTIONS: usize = 2048;
/// Requests under way, whoever sends them.
pub(super) const SHARED_REQUESTS: usize = 512;
/// So many more, but only a few from each user. Further requests get `SlowDown`.
pub(super) const RESERVED_REQUESTS: usize = 64;
pub(super) const RESERVED_REQUESTS_PER_USER: usize = 16;
/// Each direction of each connection.
pub(super) const CONNECTION_BUFFER_BYTES: usize = 128 * 1024;
/// For a handshake, for the next request's headers, and for any progress in a body.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The average that a request's body must keep up once it has had [`IDLE_TIMEOUT`].
pub(super) const MIN_BYTES_PER_SECOND: u64 = 1024;
/// A copy is answered after this long, and then sends a space this often until it ends.
pub(super) const COPY_SILENCE: Duration = Duration::from_millis(750);
/// How long a closing connection discards input, so that a client that is still sending sees its error.
pub(super) const LINGER: Duration = Duration::from_secs(5);
/// For requests under way when the server is told to stop.
pub(super) const SHUTDOWN_GRACE: Duration = Duration::from_secs(20);
/// How often a request starts again because its object changed under it.
pub(super) const MAX_RESTARTS: u32 = 50;
