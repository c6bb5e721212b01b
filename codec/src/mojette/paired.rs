//! Encoding where a register holds two pixels: up to four projections in one pass, with each cache line loaded once.

use std::array;

use crate::kernel::{Isa, Job, Kernel, PIXEL, Pair, pairs, pairs_mut, pixels_mut};

/// Computes as many of the first projections as suit this loop, and says how many.
pub(super) fn project(kernel: Kernel, k: usize, stripe: &[u8], out: &mut [&mut [u8]]) -> usize {
    if !kernel.is_wide() || !stripe.len().is_multiple_of(k * 2 * PIXEL) {
        return 0;
    }
    match k {
        4 => project_rows::<4>(kernel, stripe, out),
        6 => project_rows::<6>(kernel, stripe, out),
        8 => project_rows::<8>(kernel, stripe, out),
        _ => 0,
    }
}

fn project_rows<const K: usize>(kernel: Kernel, stripe: &[u8], out: &mut [&mut [u8]]) -> usize {
    let grid = pairs(stripe);
    match out {
        [flat, right, left, steep, ..] => kernel.run(Paired::<K, 4> { grid, out: [flat, right, left, steep] }),
        [flat, right, left] => kernel.run(Paired::<K, 3> { grid, out: [flat, right, left] }),
        [flat, right] => kernel.run(Paired::<K, 2> { grid, out: [flat, right] }),
        _ => return 0,
    }
    out.len().min(4)
}

/// The first `N` of the directions 0, 1, -1 and 2.
struct Paired<'a, const K: usize, const N: usize> {
    grid: &'a [Pair],
    out: [&'a mut [u8]; N],
}

impl<const K: usize, const N: usize> Job for Paired<'_, K, N> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        if const { !I::WIDE } {
            unreachable!("only wide kernels are given this job");
        }
        let width = self.grid.len() / K;
        let rows: [&[Pair]; K] = array::from_fn(|row| &self.grid[row * width..][..width]);
        let mut ends: [&mut [u8]; N] = array::from_fn(|_| &mut [][..]);
        let mut bins: [&mut [Pair]; N] = array::from_fn(|_| &mut [][..]);
        for (n, out) in self.out.into_iter().enumerate() {
            let (whole, end) = out.split_at_mut(width * 2 * PIXEL);
            (bins[n], ends[n]) = (&mut pairs_mut(whole)[..width], end);
        }
        let mut lines = [Line::<I, K> { waiting: [isa.zero_pair(); K], odd: isa.zero_pair() }; N];
        for at in 0..width {
            let mut column = [isa.zero_pair(); K];
            for (double, row) in column.iter_mut().zip(rows) {
                *double = isa.load_pair(row[at]);
            }
            for n in 0..N {
                bins[n][at] = lines[n].advance(isa, n, column);
            }
        }
        for n in 1..N {
            for end in pixels_mut(ends[n]).chunks_mut(2) {
                let pair = lines[n].advance(isa, n, [isa.zero_pair(); K]);
                end[0] = pair[0];
                end[end.len() - 1] = pair[end.len() - 1];
            }
        }
    }
}

/// The unfinished bins of one projection.
#[derive(Clone, Copy)]
struct Line<I: Isa, const K: usize> {
    waiting: [I::Double; K],
    /// The latest sum of the odd rows, half of which belongs to the next pair.
    odd: I::Double,
}

impl<I: Isa, const K: usize> Line<I, K> {
    /// Adds a column to projection `n`, and takes out the pair of bins that is now complete.
    #[inline(always)]
    fn advance(&mut self, isa: I, n: usize, mut column: [I::Double; K]) -> Pair {
        if n == 2 {
            column.reverse();
        }
        isa.store_pair(match n {
            0 => {
                let mut sum = isa.zero_pair();
                for double in column {
                    sum = isa.xor_pairs(sum, double);
                }
                sum
            }
            // Every second row lies one pair further on, so the even rows and the odd ones are summed apart.
            1 | 2 => {
                let [even, odd] = self.shift::<2>(isa, column);
                let late = isa.straddle(std::mem::replace(&mut self.odd, odd), odd);
                isa.xor_pairs(even, late)
            }
            _ => self.shift::<1>(isa, column)[0],
        })
    }

    /// Adds the column to what is waiting, and takes out the first `BY` sums.
    #[inline(always)]
    fn shift<const BY: usize>(&mut self, isa: I, column: [I::Double; K]) -> [I::Double; BY] {
        let mut complete = [isa.zero_pair(); BY];
        for (i, double) in column.into_iter().enumerate() {
            let sum = if i + BY < K { isa.xor_pairs(self.waiting[i], double) } else { double };
            if i < BY { complete[i] = sum } else { self.waiting[i - BY] = sum }
        }
        complete
    }
}
