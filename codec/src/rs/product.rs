//! The Reed-Solomon loops: shards times a matrix, and one shard times an element.

use super::field;
use crate::Layout;
use crate::kernel::{Isa, Job, Kernel, PIXEL, Pixel, pixels, pixels_mut};

/// The most outputs of one pass: with two vectors of each, they fill sixteen registers.
const GROUP: usize = 4;

/// The factor of each source in each output.
pub(crate) type Matrix = [[u8; Layout::MAX_M]; Layout::MAX_K];

/// Overwrites `out[j]` with the sum of `matrix[i][j] · sources[i]`. All slices have one length.
pub(crate) fn multiply(kernel: Kernel, matrix: &Matrix, sources: &[&[u8]], out: &mut [&mut [u8]]) {
    for (group, out) in out.chunks_mut(GROUP).enumerate() {
        let first = group * GROUP;
        match out.len() {
            1 => kernel.run(Product::<1> { matrix, first, sources, out }),
            2 => kernel.run(Product::<2> { matrix, first, sources, out }),
            3 => kernel.run(Product::<3> { matrix, first, sources, out }),
            _ => kernel.run(Product::<GROUP> { matrix, first, sources, out }),
        }
    }
}

/// `N` outputs, for the matrix's columns from `first` on.
struct Product<'a, 'b, const N: usize> {
    matrix: &'a Matrix,
    first: usize,
    sources: &'a [&'a [u8]],
    out: &'a mut [&'b mut [u8]],
}

impl<const N: usize> Job for Product<'_, '_, N> {
    const MULTIPLIES: bool = true;

    #[inline(always)]
    fn run<I: Isa>(mut self, isa: I) {
        if N == 1 { self.blocks::<I, 4>(isa) } else { self.blocks::<I, 2>(isa) }
    }
}

impl<const N: usize> Product<'_, '_, N> {
    #[inline(always)]
    fn blocks<I: Isa, const WIDTH: usize>(&mut self, isa: I) {
        let Some(last) = self.out[0].len().checked_sub(WIDTH * PIXEL) else { return self.short(isa) };
        for block in 0..self.out[0].len().div_ceil(WIDTH * PIXEL) {
            // The last block overlaps the one before it rather than run past the end.
            let at = last.min(block * WIDTH * PIXEL);
            let mut sums = [[isa.zero(); WIDTH]; N];
            for (source, factors) in self.sources.iter().zip(self.matrix) {
                accumulate(isa, &mut sums, &factors[self.first..], pixels(&source[at..at + WIDTH * PIXEL]));
            }
            for (out, sums) in self.out[..N].iter_mut().zip(sums) {
                for (pixel, sum) in pixels_mut(&mut out[at..at + WIDTH * PIXEL]).iter_mut().zip(sums) {
                    *pixel = isa.store(sum);
                }
            }
        }
    }

    /// Shards that are shorter than a block go through padded copies.
    #[inline(always)]
    fn short<I: Isa>(&mut self, isa: I) {
        let len = self.out[0].len();
        for at in (0..len).step_by(PIXEL) {
            let part = PIXEL.min(len - at);
            let mut sums = [[isa.zero()]; N];
            for (source, factors) in self.sources.iter().zip(self.matrix) {
                let mut padded = [0; PIXEL];
                padded[..part].copy_from_slice(&source[at..at + part]);
                accumulate(isa, &mut sums, &factors[self.first..], &[padded]);
            }
            for (out, [sum]) in self.out[..N].iter_mut().zip(sums) {
                out[at..at + part].copy_from_slice(&isa.store(sum)[..part]);
            }
        }
    }
}

#[inline(always)]
fn accumulate<I: Isa, const WIDTH: usize, const N: usize>(
    isa: I,
    sums: &mut [[I::Vector; WIDTH]; N],
    factors: &[u8],
    source: &[Pixel],
) {
    for (sums, &factor) in sums.iter_mut().zip(&factors[..N]) {
        let factor = isa.factor(factor);
        for (sum, &pixel) in sums.iter_mut().zip(source) {
            *sum = isa.xor(*sum, isa.multiply(factor, isa.load(pixel)));
        }
    }
}

/// Overwrites `out` with the XOR of `sources`, which are as long: the first parity needs no multiplication.
pub(crate) struct Sum<'a> {
    pub(crate) sources: &'a [&'a [u8]],
    pub(crate) out: &'a mut [u8],
}

impl Job for Sum<'_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        const WIDTH: usize = 8;
        let Some(last) = self.out.len().checked_sub(WIDTH * PIXEL) else {
            self.out.fill(0);
            for source in self.sources {
                self.out.iter_mut().zip(*source).for_each(|(sum, byte)| *sum ^= byte);
            }
            return;
        };
        for block in 0..self.out.len().div_ceil(WIDTH * PIXEL) {
            let at = last.min(block * WIDTH * PIXEL);
            let mut sums = [isa.zero(); WIDTH];
            for source in self.sources {
                for (sum, &pixel) in sums.iter_mut().zip(pixels(&source[at..at + WIDTH * PIXEL])) {
                    isa.add(sum, pixel);
                }
            }
            for (pixel, sum) in pixels_mut(&mut self.out[at..at + WIDTH * PIXEL]).iter_mut().zip(sums) {
                *pixel = isa.store(sum);
            }
        }
    }
}

/// XORs `factor · source` into `sum`, which is as long.
pub(crate) struct MultiplyAdd<'a> {
    pub(crate) factor: u8,
    pub(crate) source: &'a [u8],
    pub(crate) sum: &'a mut [u8],
}

impl Job for MultiplyAdd<'_> {
    const MULTIPLIES: bool = true;

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let (sum, sum_tail) = self.sum.as_chunks_mut();
        let (source, source_tail) = self.source.as_chunks();
        let factor = isa.factor(self.factor);
        for (sum, &pixel) in sum.iter_mut().zip(source) {
            *sum = isa.store(isa.xor(isa.load(*sum), isa.multiply(factor, isa.load(pixel))));
        }
        for (sum, &byte) in sum_tail.iter_mut().zip(source_tail) {
            *sum ^= field::multiply(self.factor, byte);
        }
    }
}
