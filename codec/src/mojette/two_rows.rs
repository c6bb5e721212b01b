//! Decoding two rows by pairs of pixels, from the directions 1 and 0.
//!
//! With the known rows cancelled, the two projections add up to `u = (1 + x^D) · b`, where `b` is the second lost row
//! and `D` its distance from the first. A sweep would wait for each pixel of `b` in turn. Multiplied by `1 + x^D` once
//! more, it is `b[t] = u[t] + u[t - D] + b[t - 2D]`, which looks back by whole pairs.

use super::peel::Schedule;
use crate::kernel::{Isa, Job, Kernel, PIXEL, Pair, Pixel, pairs, pairs_mut};

/// The rows of the stripes that this loop serves.
const K: usize = 4;

/// Decodes a stripe of [`K`] rows from its first projections, if this loop suits it.
pub(super) fn decode(kernel: Kernel, schedule: &Schedule, shards: &[&[u8]], rows: &mut [&mut [u8]]) -> bool {
    let (&[_, _, _, _], [a, b]) = (shards, rows) else { return false };
    if !kernel.is_wide() || schedule.known.len() != K - 2 || !a.len().is_multiple_of(2 * PIXEL) {
        return false;
    }
    let first = schedule.equations[0].row;
    // In the bin of the first lost row's pixel `t`, row `r` has its pixel `t + first - r`.
    let known = [0, 1].map(|i| (shards[i], first as isize - schedule.known[i] as isize));
    let (flat, right) = (shards[2], &shards[3][first * PIXEL..]);
    match schedule.equations[1].row - first {
        1 => kernel.run(TwoRows::<1> { known, flat, right, a, b }),
        2 => kernel.run(TwoRows::<2> { known, flat, right, a, b }),
        _ => kernel.run(TwoRows::<3> { known, flat, right, a, b }),
    }
    true
}

struct TwoRows<'a, const D: usize> {
    /// Each row, and its offset in direction 1.
    known: [(&'a [u8], isize); K - 2],
    flat: &'a [u8],
    right: &'a [u8],
    a: &'a mut [u8],
    b: &'a mut [u8],
}

impl<const D: usize> Job for TwoRows<'_, D> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        if const { !I::WIDE } {
            unreachable!("only wide kernels are given this job");
        }
        let (a, known) = (pairs_mut(self.a), self.known);
        let width = a.len();
        let (b, flat, right) =
            (&mut pairs_mut(self.b)[..width], &pairs(self.flat)[..width], &pairs(self.right)[..width]);
        let known_rows = [&pairs(known[0].0)[..width], &pairs(known[1].0)[..width]];
        // The latest pairs of `u` and of `b`, the newest first.
        let (mut us, mut bs) = ([isa.zero_pair(); 2], [isa.zero_pair(); 3]);
        for at in 0..width {
            let mut both = isa.load_pair(flat[at]);
            let mut u = isa.load_pair(right[at]);
            for (known_row, (_, offset)) in known_rows.into_iter().zip(known) {
                isa.add_pair(&mut both, known_row[at]);
                let (row, from) = (known_row.as_flattened(), (2 * at).wrapping_add_signed(offset));
                match row.get(from..).and_then(<[Pixel]>::first_chunk) {
                    Some(pair) => isa.add_pair(&mut u, *pair),
                    None => isa.add_pair(&mut u, at_edge(row, from)),
                }
            }
            u = isa.xor_pairs(u, both);
            let second = match D {
                1 => isa.xor_pairs(isa.xor_pairs(u, isa.straddle(us[0], u)), bs[0]),
                2 => isa.xor_pairs(u, bs[0]),
                _ => isa.xor_pairs(isa.xor_pairs(u, isa.straddle(us[1], us[0])), bs[2]),
            };
            (us, bs) = ([u, us[0]], [second, bs[0], bs[1]]);
            (a[at], b[at]) = (isa.store_pair(isa.xor_pairs(both, second)), isa.store_pair(second));
        }
    }
}

/// A pair that lies partly or wholly outside its row. An index before the start has wrapped around.
#[inline(always)]
fn at_edge(row: &[Pixel], from: usize) -> Pair {
    let pixel = |at: usize| row.get(at).copied().unwrap_or_default();
    [pixel(from), pixel(from.wrapping_add(1))]
}
