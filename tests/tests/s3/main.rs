//! The S3 API as clients see it, written from Amazon's reference: one file for each family of behaviour.
//!
//! Most tests run twice, on stores that they share (see [`site`]).

mod clock;
mod digests;
mod site;

mod acls;
mod addressing;
mod answers;
mod buckets;
mod certificates;
mod checksums;
mod clients;
mod conditions;
mod copies;
mod cors;
mod curl;
mod encryption;
mod forms;
mod grants;
mod lifecycle;
mod limits;
mod listings;
mod master_key;
mod multipart;
mod object_lock;
mod objects;
mod outages;
mod policies;
mod policy_facts;
mod proxies;
mod quotas;
mod ranges;
mod sessions;
mod settings;
mod signatures;
mod slow_copies;
mod streaming;
mod tagging;
mod users;
mod versioning;
mod websites;

const MIB: usize = 1 << 20;
/// The least that any part but the last may hold.
const MIN_PART: usize = 5 * MIB;
