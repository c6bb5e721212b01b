//! Encoding: the projections of a stripe, in at most two passes over its rows.

use std::array;

use super::Direction;
use super::gather::{BLOCK, Start, Term, gather};
use crate::kernel::{Isa, Job, Kernel, Pixel, pixels, pixels_mut};

/// Eight rows are too many for the registers, and for one set of the cache. They gain only where edges dominate.
const SHORT_STRIPE: usize = 16 << 10;

/// Overwrites `out` with the first projections of `stripe`, which is `k` rows.
pub(crate) fn project(kernel: Kernel, k: usize, stripe: &[u8], out: &mut [&mut [u8]]) {
    let grid = pixels(stripe);
    let paired = super::paired::project(kernel, k, stripe, out);
    let done = match k {
        _ if paired > 0 => paired,
        2 => project_first::<2>(kernel, grid, out),
        3 => project_first::<3>(kernel, grid, out),
        4 => project_first::<4>(kernel, grid, out),
        5 => project_first::<5>(kernel, grid, out),
        6 => project_first::<6>(kernel, grid, out),
        8 if stripe.len() <= SHORT_STRIPE => project_first::<8>(kernel, grid, out),
        _ => 0,
    };
    if done < out.len() {
        kernel.run(Gathered { k, grid, first: done, out: &mut out[done..] });
    }
}

/// Computes up to three projections in one pass, and says how many.
fn project_first<const K: usize>(kernel: Kernel, grid: &[Pixel], out: &mut [&mut [u8]]) -> usize {
    match out {
        [flat, right, left, ..] => {
            kernel.run(Delayed::<K, true> { grid, out: [flat, right, left] });
            3
        }
        [flat, right, ..] => {
            kernel.run(Delayed::<K, false> { grid, out: [flat, right, &mut []] });
            2
        }
        _ => 0,
    }
}

/// Directions 0 and 1, and -1 if `LEFT`. Each pixel is loaded once, and unfinished bins wait in registers.
struct Delayed<'a, const K: usize, const LEFT: bool> {
    grid: &'a [Pixel],
    out: [&'a mut [u8]; 3],
}

impl<const K: usize, const LEFT: bool> Job for Delayed<'_, K, LEFT> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let width = self.grid.len() / K;
        let rows: [&[Pixel]; K] = array::from_fn(|row| &self.grid[row * width..][..width]);
        let [flat, right, left] = self.out;
        let flat = &mut pixels_mut(flat)[..width];
        let (right, right_end) = pixels_mut(right).split_at_mut(width);
        let (left, left_end) = pixels_mut(left).split_at_mut(if LEFT { width } else { 0 });
        let (mut to_right, mut to_left) = ([isa.zero(); K], [isa.zero(); K]);
        for at in 0..width {
            let mut column = [isa.zero(); K];
            let mut sum = isa.zero();
            for (pixel, row) in column.iter_mut().zip(rows) {
                *pixel = isa.load(row[at]);
                sum = isa.xor(sum, *pixel);
            }
            flat[at] = isa.store(sum);
            right[at] = advance(isa, &mut to_right, column);
            if LEFT {
                column.reverse();
                left[at] = advance(isa, &mut to_left, column);
            }
        }
        for i in 0..K - 1 {
            right_end[i] = isa.store(to_right[i]);
            if LEFT {
                left_end[i] = isa.store(to_left[i]);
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

/// The projections from the `first` on: a block of each in turn, so that the rows come from the nearest cache.
struct Gathered<'a, 'b> {
    k: usize,
    grid: &'a [Pixel],
    first: usize,
    out: &'a mut [&'b mut [u8]],
}

impl Job for Gathered<'_, '_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        const TILE: usize = 4 * BLOCK;
        let Gathered { k, grid, first, out } = self;
        let width = grid.len() / k;
        let longest = width + Direction::nth(first + out.len() - 1).overhang(k);
        for at in (0..longest).step_by(TILE) {
            for (n, bins) in (first..).zip(&mut *out) {
                let (direction, bins) = (Direction::nth(n), pixels_mut(bins));
                let terms = Rows { rest: grid, width, offset: -(direction.shift(k, 0) as isize), direction };
                // Each projection runs so far ahead that all of them read the middle row at the same place.
                let lead = direction.shift(k, k / 2) / BLOCK * BLOCK;
                let start = if at == 0 { 0 } else { bins.len().min(at + lead) };
                gather(isa, bins, start..bins.len().min(at + lead + TILE), Start::Zero, terms);
            }
        }
    }
}

/// The terms of one projection.
#[derive(Clone)]
struct Rows<'a> {
    rest: &'a [Pixel],
    width: usize,
    offset: isize,
    direction: Direction,
}

impl<'a> Iterator for Rows<'a> {
    type Item = Term<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Term<'a>> {
        let term = Term { pixels: self.rest.split_off(..self.width)?, offset: self.offset };
        self.offset -= self.direction.0;
        Some(term)
    }
}
