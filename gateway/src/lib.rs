//! S3 over HTTP, on top of objects, on top of blobs and the catalog.

pub mod blobs;
pub mod catalog;
mod hashing;
pub mod identity;
pub mod objects;
mod rotation;
pub mod s3;
mod sealing;
mod timestamp;
pub mod trust;

pub use rotation::{OtherKeys, Rotation};
pub use sealing::MasterKeys;
pub use timestamp::Timestamp;
