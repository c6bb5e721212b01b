//! S3 over HTTP, on top of objects, on top of blobs and the catalog.

pub mod blobs;
pub mod catalog;
pub mod identity;
mod sealing;
mod timestamp;

pub use timestamp::Timestamp;
