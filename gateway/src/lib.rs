//! S3 over HTTP, on top of objects, on top of blobs and the catalog.
//! Above it are a client of other stores, and the import and delivery that use it.

pub mod blobs;
pub mod catalog;
pub mod client;
pub mod delivery;
mod hashing;
pub mod identity;
pub mod import;
pub mod objects;
mod rotation;
pub mod s3;
mod sealing;
mod timestamp;
pub mod trust;

pub use rotation::{OtherKeys, Rotation};
pub use sealing::MasterKeys;
pub use timestamp::Timestamp;
