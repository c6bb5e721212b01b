//! Planning to decode: a sweep from the left in which each lost pixel is one bin XOR pixels that are already known.
//!
//! - Each lost row has a projection of its own. The rows in ascending order take the directions in descending order.
//! - A step computes at most one pixel of each lost row, in ascending order of rows. Some rows lag behind others, so that
//!   every other pixel in a bin is in a known row, is outside the grid and so zero, or was computed before.
//! - The only pixel that a row needs from its own step is that of the lost row just before it. The loops rely on this
//!   to pass that pixel on in a register.

use std::array;
use std::cmp::Reverse;

use super::padded::{self, PaddedGrid};
use super::ring::{Ring, RingSweep};
use super::sweep::{Cancel, Sweep, WideSweep};
use super::two_rows;
use crate::kernel::{Kernel, PIXEL};
use crate::{Code, Layout};

/// The steps that are swept at once. Their pixels stay in the first-level cache between the two passes.
const TILE: usize = 64;

/// How one lost row is computed. At step `t` it reads pixel `t + offset` of its projection and of each row.
#[derive(Debug)]
pub(super) struct Equation {
    pub(super) row: usize,
    /// The place of its projection among the shards.
    pub(super) projection: usize,
    /// The offset into its projection.
    pub(super) bin: isize,
    /// The offset of the pixel that it computes: zero or less, by how far the row lags.
    pub(super) own: isize,
    /// The offsets into the known rows, in order. Unused places hold `own`.
    pub(super) known: [isize; Layout::MAX_K],
    /// The same for the lost rows, its own among them.
    pub(super) lost: [isize; Layout::MAX_K],
}

/// The order of work for one pattern of lost rows.
#[derive(Debug)]
pub(super) struct Schedule {
    pub(super) equations: Vec<Equation>,
    /// The rows at hand.
    pub(super) known: Vec<usize>,
    /// How many steps the last row to start is behind the first.
    pub(super) lag: usize,
    /// The lowest and highest offsets into any row.
    pub(super) reach: (isize, isize),
    /// The same for the lost rows alone.
    pub(super) lost_reach: (isize, isize),
}

impl Schedule {
    fn new(code: Code, have: &[usize], lost: &[usize]) -> Schedule {
        let known = &have[..have.len() - lost.len()];
        let mut projections: Vec<_> = (0..).zip(have).filter_map(|(i, &n)| Some((code.direction(n)?, i))).collect();
        projections.sort_by_key(|&(direction, _)| Reverse(direction));
        // With these lags a row needs, from its own step, only the row just before it.
        let mut lags = vec![0; lost.len()];
        for i in 1..lost.len() {
            lags[i] = lags[i - 1] + projections[i].0.0 * (lost[i] - lost[i - 1]) as isize;
        }
        let (least, most) = extremes(lags.iter().copied());
        let equation = |i: usize| {
            let ((direction, projection), own) = (projections[i], least - lags[i]);
            let offset = |row: &usize| own + direction.0 * (lost[i] as isize - *row as isize);
            let offsets = |rows: &[usize]| array::from_fn(|j| rows.get(j).map_or(own, offset));
            let bin = own + direction.shift(code.k(), lost[i]) as isize;
            Equation { row: lost[i], projection, bin, own, known: offsets(known), lost: offsets(lost) }
        };
        let equations: Vec<Equation> = (0..lost.len()).map(equation).collect();
        Schedule {
            lag: most.abs_diff(least),
            reach: extremes(equations.iter().flat_map(|equation| equation.known.into_iter().chain(equation.lost))),
            lost_reach: extremes(equations.iter().flat_map(|equation| equation.lost)),
            equations,
            known: known.to_vec(),
        }
    }
}

/// Decodes one pattern of lost rows, by the loop that suits their number and length.
#[derive(Debug)]
pub(crate) struct Peeler {
    schedule: Schedule,
    /// Whether the projections at hand are the first ones.
    has_first_projections: bool,
    padded: PaddedGrid,
    /// Present if no row is at hand.
    ring: Option<Ring>,
}

impl Peeler {
    pub(crate) fn new(code: Code, have: &[usize], lost: &[usize]) -> Peeler {
        let has_first_projections = have.last() == Some(&(code.plain_rows() + lost.len() - 1));
        let schedule = Schedule::new(code, have, lost);
        let ring = schedule.known.is_empty().then(|| Ring::new(&schedule)).flatten();
        Peeler { schedule, has_first_projections, padded: PaddedGrid::default(), ring }
    }

    pub(crate) fn decode(&mut self, kernel: Kernel, shards: &[&[u8]], rows: &mut [&mut [u8]]) {
        let (schedule, width) = (&self.schedule, rows[0].len() / PIXEL);
        let steps = 0..width + schedule.lag;
        if self.has_first_projections && two_rows::decode(kernel, schedule, shards, rows) {
            return;
        }
        match (rows.len(), &mut self.ring) {
            (4, Some(ring)) => return kernel.run(RingSweep::<4> { ring, schedule, shards, rows }),
            (5, Some(ring)) => return kernel.run(RingSweep::<5> { ring, schedule, shards, rows }),
            (6, Some(ring)) => return kernel.run(RingSweep::<6> { ring, schedule, shards, rows }),
            (8, Some(ring)) => return kernel.run(RingSweep::<8> { ring, schedule, shards, rows }),
            _ => {}
        }
        let padding_pays = self.has_first_projections && width <= padded::MAX_WIDTH;
        match (shards.len(), rows.len()) {
            (_, 1) => kernel.run(Cancel { schedule, shards, rows, steps }),
            // With so few rows, one pass has registers enough for all its pointers.
            (3, 2) => kernel.run(Sweep::<2, 1> { schedule, shards, rows, steps }),
            (4, 2) => kernel.run(Sweep::<2, 2> { schedule, shards, rows, steps }),
            (6, 3) if padding_pays => self.padded.decode::<6, 3>(kernel, schedule, shards, rows),
            (8, 4) if padding_pays => self.padded.decode::<8, 4>(kernel, schedule, shards, rows),
            (_, lost) => {
                for tile in 0..steps.end.div_ceil(TILE) {
                    let steps = tile * TILE..steps.end.min((tile + 1) * TILE);
                    kernel.run(Cancel { schedule, shards, rows, steps: steps.clone() });
                    match lost {
                        2 => kernel.run(Sweep::<2, 0> { schedule, shards, rows, steps }),
                        3 => kernel.run(Sweep::<3, 0> { schedule, shards, rows, steps }),
                        4 => kernel.run(Sweep::<4, 0> { schedule, shards, rows, steps }),
                        6 => kernel.run(Sweep::<6, 0> { schedule, shards, rows, steps }),
                        8 => kernel.run(Sweep::<8, 0> { schedule, shards, rows, steps }),
                        _ => kernel.run(WideSweep { schedule, rows, steps }),
                    }
                }
            }
        }
    }
}

/// The lowest and highest of the values and zero.
fn extremes(values: impl Iterator<Item = isize>) -> (isize, isize) {
    values.fold((0, 0), |(low, high), value| (low.min(value), high.max(value)))
}
