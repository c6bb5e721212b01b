//! Encoding: all projections of a stripe in one pass over its rows.

use std::array;

use super::Direction;
use super::gather::{BLOCK, Term, gather};
use crate::kernel::{Isa, Job, Kernel, Pixel, pixels, pixels_mut};

/// Overwrites `out` with the first projections of `stripe`, which is `k` rows.
pub(crate) fn project(kernel: Kernel, k: usize, stripe: &[u8], out: &mut [&mut [u8]]) {
    let grid = pixels(stripe);
    match (k, out.len()) {
        (_, 0) => {}
        (2, 2) => kernel.run(Delayed::<2, 2> { grid, out }),
        (3, 2) => kernel.run(Delayed::<3, 2> { grid, out }),
        (4, 2) => kernel.run(Delayed::<4, 2> { grid, out }),
        (4, 3) => kernel.run(Delayed::<4, 3> { grid, out }),
        (6, 2) => kernel.run(Delayed::<6, 2> { grid, out }),
        (6, 3) => kernel.run(Delayed::<6, 3> { grid, out }),
        (8, 2) => kernel.run(Delayed::<8, 2> { grid, out }),
        (8, 3) => kernel.run(Delayed::<8, 3> { grid, out }),
        (8, 4) => kernel.run(Delayed::<8, 4> { grid, out }),
        _ => kernel.run(Gathered { k, grid, out }),
    }
}

/// Any layout: a block of each projection in turn, so that the rows come from the nearest cache.
struct Gathered<'a, 'b> {
    k: usize,
    grid: &'a [Pixel],
    out: &'a mut [&'b mut [u8]],
}

impl Job for Gathered<'_, '_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        const TILE: usize = 2 * BLOCK;
        let Gathered { k, grid, out } = self;
        let width = grid.len() / k;
        let longest = width + Direction::nth(out.len() - 1).overhang(k);
        for at in (0..longest).step_by(TILE) {
            for (n, bins) in out.iter_mut().enumerate() {
                let (direction, bins) = (Direction::nth(n), pixels_mut(bins));
                let first = direction.shift(k, 0) as isize;
                let terms = (0..k).map(|row| Term {
                    pixels: &grid[row * width..][..width],
                    offset: -first - row as isize * direction.0,
                });
                gather::<I, false>(isa, bins, at.min(bins.len())..bins.len().min(at + TILE), terms);
            }
        }
    }
}

/// Up to four projections of a few rows. Each pixel is loaded once, and unfinished bins wait in registers.
struct Delayed<'a, 'b, const K: usize, const M: usize> {
    grid: &'a [Pixel],
    out: &'a mut [&'b mut [u8]],
}

impl<const K: usize, const M: usize> Job for Delayed<'_, '_, K, M> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let width = self.grid.len() / K;
        let rows: [&[Pixel]; K] = array::from_fn(|row| &self.grid[row * width..][..width]);
        let mut out = self.out.iter_mut();
        let mut next = || out.next().map_or(Default::default(), |bins| pixels_mut(bins).split_at_mut(width));
        let [(flat, _), (right, right_end), (left, left_end), (steep, steep_end)] = [next(), next(), next(), next()];
        let mut waiting = [[isa.zero(); K]; 4];
        let [to_right, to_left, steep_now, steep_next] = &mut waiting;
        for at in 0..width {
            let mut column = [isa.zero(); K];
            let mut sum = isa.zero();
            for (pixel, row) in column.iter_mut().zip(rows) {
                *pixel = isa.load(row[at]);
                sum = isa.xor(sum, *pixel);
            }
            flat[at] = isa.store(sum);
            right[at] = advance(isa, to_right, column);
            if M > 3 {
                // Direction 2 is direction 1 on the even columns and on the odd ones.
                steep[at] = advance(isa, steep_now, column);
                std::mem::swap(steep_now, steep_next);
            }
            if M > 2 {
                column.reverse();
                left[at] = advance(isa, to_left, column);
            }
        }
        for i in 0..K - 1 {
            right_end[i] = isa.store(to_right[i]);
            if M > 2 {
                left_end[i] = isa.store(to_left[i]);
            }
            if M > 3 {
                steep_end[2 * i] = isa.store(steep_now[i]);
                steep_end[2 * i + 1] = isa.store(steep_next[i]);
            }
        }
    }
}

/// Adds a column to the `K` bins that it falls in, and takes out the first of them, which is now complete.
#[inline(always)]
fn advance<I: Isa, const K: usize>(isa: I, waiting: &mut [I::Vector; K], column: [I::Vector; K]) -> Pixel {
    let complete = isa.xor(waiting[0], column[0]);
    for i in 1..K {
        waiting[i - 1] = isa.xor(waiting[i], column[i]);
    }
    isa.store(complete)
}
