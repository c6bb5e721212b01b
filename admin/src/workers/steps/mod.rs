//! The steps that make a chunk whole and put its shards in their places: deciding on them, and taking them.

pub(super) mod drops;
pub(super) mod execute;
pub(super) mod plan;
