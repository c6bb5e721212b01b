//! Decoding several short rows, from the first projections.
//!
//! Most pixels of such a grid are near an edge, so it pays to copy the rows between margins of zeros. They then lie a
//! constant distance apart, and so do the pixels of a bin. With few rows lost, the copy costs more than it saves.

use super::gather::{Start, Term, gather};
use super::peel::Schedule;
use super::sweep::cells;
use crate::kernel::{Isa, Job, Kernel, PIXEL, Pixel, pixels, pixels_mut};

/// The longest rows, in pixels, for which the copy pays.
pub(super) const MAX_WIDTH: usize = 32;

/// No bin reaches further than this past either end of a row.
const MARGIN: usize = 14;

const STRIDE: usize = MARGIN + MAX_WIDTH;

/// All rows, with a margin on each side of each. It is kept from stripe to stripe.
#[derive(Debug, Default)]
pub(super) struct PaddedGrid {
    bytes: Vec<u8>,
    width: usize,
}

impl PaddedGrid {
    pub(super) fn decode<const K: usize, const LOST: usize>(
        &mut self,
        kernel: Kernel,
        schedule: &Schedule,
        shards: &[&[u8]],
        rows: &mut [&mut [u8]],
    ) {
        const { assert!(LOST / 2 * (K - 1) <= MARGIN) };
        let width = rows[0].len() / PIXEL;
        if self.width != width {
            self.bytes.clear();
            // The pixel more leaves room to align the grid.
            self.bytes.resize((K * STRIDE + MARGIN + 1) * PIXEL, 0);
            self.width = width;
        }
        let aligned = self.bytes.as_ptr().addr().wrapping_neg() % PIXEL;
        kernel.run(Padded::<K, LOST> { schedule, shards, rows, grid: pixels_mut(&mut self.bytes[aligned..]) });
    }
}

struct Padded<'a, 'b, const K: usize, const LOST: usize> {
    schedule: &'a Schedule,
    shards: &'a [&'a [u8]],
    rows: &'a mut [&'b mut [u8]],
    grid: &'a mut [Pixel],
}

impl<const K: usize, const LOST: usize> Job for Padded<'_, '_, K, LOST> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Padded { schedule, shards, rows, grid } = self;
        let (equations, width) = (&schedule.equations[..LOST], (rows[0].len() / PIXEL).min(MAX_WIDTH));
        for (shard, row) in shards[..K - LOST].iter().zip(&schedule.known) {
            copy(isa, pixels(shard), &mut grid[MARGIN + row * STRIDE..][..width]);
        }

        let cells = cells(grid);
        let direction = |i: usize| (LOST / 2) as isize - i as isize;
        let spacing = |i: usize| STRIDE.wrapping_add_signed(-direction(i));
        let (mut bins, mut lines, mut own, mut offsets) =
            ([&[][..]; LOST], [&[][..]; LOST], [&[][..]; LOST], [0; LOST]);
        for (i, equation) in equations.iter().enumerate() {
            offsets[i] = equation.own;
            bins[i] = &pixels(shards[equation.projection])[equation.bin.abs_diff(equation.own)..][..width];
            let in_first_row = MARGIN.wrapping_add_signed(direction(i) * equation.row as isize);
            lines[i] = &cells[in_first_row..][..(K - 1) * spacing(i) + MAX_WIDTH];
            own[i] = &cells[MARGIN + equation.row * STRIDE..][..width];
        }
        for step in 0..width + schedule.lag {
            // A bin XOR its line is the change that the lost pixel needs, whatever an earlier stripe left there.
            let mut changes = [isa.zero(); LOST];
            for (i, change) in changes.iter_mut().enumerate() {
                let at = step.wrapping_add_signed(offsets[i]);
                if at < width {
                    *change = isa.load(bins[i][at]);
                    for row in 0..K {
                        isa.add(change, lines[i][at + row * spacing(i)].get());
                    }
                }
            }
            // Each line holds a pixel of the row before that changes in this same step.
            let mut previous = isa.zero();
            for (i, change) in changes.into_iter().enumerate() {
                match own[i].get(step.wrapping_add_signed(offsets[i])) {
                    Some(pixel) => {
                        previous = isa.xor(previous, change);
                        pixel.set(isa.store(isa.xor(previous, isa.load(pixel.get()))));
                    }
                    None => previous = isa.zero(),
                }
            }
        }

        for (equation, row) in equations.iter().zip(rows) {
            copy(isa, &grid[MARGIN + equation.row * STRIDE..], pixels_mut(row));
        }
    }
}

/// Fills `to`, without the call and the set-up of a general copy.
#[inline(always)]
fn copy<I: Isa>(isa: I, from: &[Pixel], to: &mut [Pixel]) {
    gather(isa, to, 0..to.len(), Start::Term(Term { pixels: from, offset: 0 }), [].into_iter());
}
