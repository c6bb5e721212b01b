//! The Mojette code: projections of a grid of pixels along discrete directions.
//!
//! `docs/internals/codecs.md` explains the method. Each operation has a general loop, and faster ones for common shapes
//! that give the same bytes:
//!
//! | Operation | Starts in | Uses |
//! |---|---|---|
//! | encoding | `project` | `paired`, where a register holds two pixels |
//! | decoding | `peel` | `sweep` in general; `two_rows`, `ring` and `padded` for the shapes that suit them |
//! | re-projection | `filter` | `quotient` and `polynomial`, to plan |
//!
//! All three use `gather`, which XORs shifted runs of pixels.

mod filter;
mod gather;
mod padded;
mod paired;
mod peel;
mod polynomial;
mod project;
mod quotient;
mod ring;
mod sweep;
mod two_rows;

pub(crate) use filter::{AddShifted, Filters};
pub(crate) use peel::Peeler;
pub(crate) use project::project;

/// The direction of a projection: how many pixels each row lies to the right of the row before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Direction(pub(crate) isize);

impl Direction {
    /// The directions go 0, 1, -1, 2, -2 and so on, so that a further projection never changes the others.
    pub(crate) const fn nth(n: usize) -> Direction {
        let size = n.div_ceil(2) as isize;
        Direction(if n % 2 == 1 { size } else { -size })
    }

    /// The bin in which the first pixel of `row` falls.
    pub(crate) const fn shift(self, k: usize, row: usize) -> usize {
        self.0.unsigned_abs() * if self.0 >= 0 { row } else { k - 1 - row }
    }

    /// How many more bins the projection has than a row has pixels.
    pub(crate) const fn overhang(self, k: usize) -> usize {
        self.0.unsigned_abs() * (k - 1)
    }
}
