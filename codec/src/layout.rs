//! The names of the codes, and how many data and parity shards a chunk has.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// An erasure code. The discriminants are stored on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Codec {
    /// The `k` rows and `m` projections.
    #[default]
    Mojette = 0,
    /// `k + m` projections.
    MojetteDispersed = 1,
    /// Reed-Solomon over GF(2⁸).
    Rs = 2,
}

impl Codec {
    /// Every codec, in the order of their discriminants.
    pub const ALL: [Codec; 3] = [Codec::Mojette, Codec::MojetteDispersed, Codec::Rs];

    /// Whether the first `k` shards are the plain rows.
    pub fn is_systematic(self) -> bool {
        self != Codec::MojetteDispersed
    }

    fn name(self) -> &'static str {
        match self {
            Codec::Mojette => "mojette",
            Codec::MojetteDispersed => "mojette-dispersed",
            Codec::Rs => "rs",
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Codec {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Codec::ALL.into_iter().find(|codec| codec.name() == text).ok_or(ParseError::Codec)
    }
}

/// A codec or a layout that does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    #[error("the codec must be mojette, mojette-dispersed or rs")]
    Codec,
    #[error("a layout is K+M, with 1 to 16 data shards and 0 to 8 parity shards, such as 4+2")]
    Layout,
}

/// `k` data shards and `m` parity shards, of which any `k` give the data back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)", into = "(u8, u8)")]
pub struct Layout {
    k: u8,
    m: u8,
}

impl Layout {
    /// The most data shards.
    pub const MAX_K: usize = 16;
    /// The most parity shards.
    pub const MAX_M: usize = 8;
    /// The most shards of both kinds.
    pub const MAX_WIDTH: usize = Self::MAX_K + Self::MAX_M;

    /// The layout `k+m`, from 1+0 to 16+8.
    pub fn new(k: usize, m: usize) -> Result<Self, ParseError> {
        if (1..=Self::MAX_K).contains(&k) && m <= Self::MAX_M {
            Ok(Layout { k: k as u8, m: m as u8 })
        } else {
            Err(ParseError::Layout)
        }
    }

    /// The number of data shards.
    pub fn k(self) -> usize {
        self.k.into()
    }

    /// The number of parity shards.
    pub fn m(self) -> usize {
        self.m.into()
    }

    /// The number of shards.
    pub fn width(self) -> usize {
        self.k() + self.m()
    }
}

impl TryFrom<(u8, u8)> for Layout {
    type Error = ParseError;

    fn try_from((k, m): (u8, u8)) -> Result<Self, ParseError> {
        Layout::new(k.into(), m.into())
    }
}

impl From<Layout> for (u8, u8) {
    fn from(layout: Layout) -> Self {
        (layout.k, layout.m)
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}+{}", self.k, self.m))
    }
}

impl FromStr for Layout {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (k, m) = text.split_once('+').ok_or(ParseError::Layout)?;
        let number = |digits: &str| digits.trim().parse().map_err(|_| ParseError::Layout);
        Layout::new(number(k)?, number(m)?)
    }
}
