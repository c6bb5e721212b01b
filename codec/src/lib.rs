//! Mojette and Reed-Solomon erasure codes: pure functions on slices.

mod layout;

pub use layout::{Codec, Layout, ParseError};
