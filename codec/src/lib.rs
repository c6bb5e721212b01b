//! Mojette and Reed-Solomon erasure codes: pure functions on slices.
//!
//! A stripe is cut into `k` rows. An [`Encoder`] computes shards from them, a [`Decoder`] gets the rows back from any
//! `k` shards, and a [`Reprojection`] gets one shard from `k` others without ever holding the rows.

pub mod bench;
mod code;
mod decoder;
mod encoder;
mod kernel;
mod layout;
mod mojette;
mod reprojection;
mod rs;

pub use code::{Code, Error};
pub use decoder::Decoder;
pub use encoder::Encoder;
pub use layout::{Codec, Layout, ParseError};
pub use reprojection::Reprojection;
