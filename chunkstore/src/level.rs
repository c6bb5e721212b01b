//! The format level, which says what a store may write. docs/internals/formats.md gives what each level adds.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A store keeps its level until `tomos upgrade` raises it, so that an older release can still use it until then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u8);

impl Level {
    /// That of the first release.
    pub const FIRST: Level = Level(1);
    /// The highest that this release reads and writes.
    pub const CURRENT: Level = Level(2);
}

impl Default for Level {
    fn default() -> Self {
        Level::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
