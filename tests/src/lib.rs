//! The harness of the black-box tests: it runs the real `tomos` binary, real clients and real faults.
//!
//! ```no_run
//! let mut store = tomos_tests::Store::builder().servers(6).start();
//! let bucket = store.s3().create_bucket("photos");
//! bucket.put("cat", b"whiskers");
//! store.servers[..2].iter_mut().for_each(|server| server.kill());
//! assert_eq!(bucket.get("cat"), b"whiskers");
//! ```
//!
//! Methods panic when something that should work does not. Every process ends with its owner, and a failing test
//! prints the end of each one's log.

mod ceph;
mod certificate;
mod chunk_server;
mod client;
mod dataset;
mod drive;
mod effort;
mod gateway;
mod ledger;
mod mock;
mod payload;
mod placement;
mod postgres;
mod process;
mod proxy;
mod sockets;
mod store;
mod tool;
mod wait;

pub use ceph::Ceph;
pub use certificate::{Authority, Certificate};
pub use chunk_server::ChunkServer;
pub use client::{Bucket, Client, Connection, Request, Response, Signer};
pub use dataset::Dataset;
pub use drive::Drive;
pub use effort::{rounds, seed, sized};
pub use gateway::{ACCESS_KEY, Gateway, SECRET_KEY};
pub use ledger::{Ledger, Load};
pub use mock::{Answer, Heard, Mock};
pub use payload::{assert_same_bytes, payload};
pub use placement::{PlacedChunk, Placement};
pub use postgres::Postgres;
pub use process::{Process, unused_address};
pub use proxy::Proxy;
pub use store::{CLUSTER_SECRET, Store, StoreBuilder};
pub use tool::{Output, Tool};
pub use wait::{wait_for, wait_until};
