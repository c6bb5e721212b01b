//! The Reed-Solomon loops: shards times a matrix, and one shard times an element.

use super::field;
use crate::Layout;
use crate::kernel::{Isa, Job, Kernel, Pair, pairs, pairs_mut};

/// The most products of one pass. With a pair of each and the plain sum, they fill sixteen narrow registers.
const GROUP: usize = 4;
const PAIR: usize = size_of::<Pair>();

/// The factor of each source in each output.
pub(crate) type Matrix = [[u8; Layout::MAX_M]; Layout::MAX_K];

/// An output that needs no multiplication, as the first parity does not.
pub(crate) struct Sum<'a> {
    /// It is the XOR of so many of the first sources...
    pub(crate) sources: usize,
    /// ...and, if this is set, of all the products.
    pub(crate) of_products: bool,
    pub(crate) out: &'a mut [u8],
}

/// Overwrites `out[j]` with the sum of `matrix[i][j] · sources[i]`, and `sum` too. All slices have one length.
pub(crate) fn multiply(kernel: Kernel, matrix: &Matrix, sources: &[&[u8]], out: &mut [&mut [u8]], sum: Option<Sum>) {
    let (early, late) = out.split_at_mut(if out.len() > GROUP { GROUP } else { 0 });
    if !early.is_empty() {
        kernel.run(Product::<GROUP> { matrix, sources, earlier: &[], out: early, sum: None });
    }
    let (earlier, out) = (&*early, late);
    match out.len() {
        0 if sum.is_none() => {}
        0 => kernel.run(Product::<0> { matrix, sources, earlier, out, sum }),
        1 => kernel.run(Product::<1> { matrix, sources, earlier, out, sum }),
        2 => kernel.run(Product::<2> { matrix, sources, earlier, out, sum }),
        3 => kernel.run(Product::<3> { matrix, sources, earlier, out, sum }),
        _ => kernel.run(Product::<GROUP> { matrix, sources, earlier, out, sum }),
    }
}

/// One pass over the sources, for the `N` products that follow the `earlier` ones.
struct Product<'a, 'b, 'c, const N: usize> {
    matrix: &'a Matrix,
    sources: &'a [&'a [u8]],
    earlier: &'a [&'b mut [u8]],
    out: &'a mut [&'b mut [u8]],
    sum: Option<Sum<'c>>,
}

impl<const N: usize> Job for Product<'_, '_, '_, N> {
    const MULTIPLIES: bool = N > 0;

    #[inline(always)]
    fn run<I: Isa>(mut self, isa: I) {
        // As many pairs at once as the registers hold.
        if const { N == 0 || I::WIDE } {
            self.blocks::<I, 4>(isa);
        } else if const { N == 1 } {
            self.blocks::<I, 2>(isa);
        } else {
            self.blocks::<I, 1>(isa);
        }
    }
}

impl<const N: usize> Product<'_, '_, '_, N> {
    #[inline(always)]
    fn blocks<I: Isa, const WIDTH: usize>(&mut self, isa: I) {
        let len = self.sources[0].len();
        let Some(last) = len.checked_sub(WIDTH * PAIR) else {
            for at in (0..len).step_by(PAIR) {
                self.block::<I, 1, true>(isa, at, PAIR.min(len - at));
            }
            return;
        };
        for block in 0..len.div_ceil(WIDTH * PAIR) {
            // The last block overlaps the one before it rather than run past the end.
            self.block::<I, WIDTH, false>(isa, last.min(block * WIDTH * PAIR), WIDTH * PAIR);
        }
    }

    /// Computes `len` bytes of each output. Unless it is `SHORT`, that is `WIDTH` pairs.
    #[inline(always)]
    fn block<I: Isa, const WIDTH: usize, const SHORT: bool>(&mut self, isa: I, at: usize, len: usize) {
        let (mut products, mut plain) = ([[isa.zero_pair(); WIDTH]; N], [isa.zero_pair(); WIDTH]);
        let (summed, others) = self.sources.split_at(self.sum.as_ref().map_or(0, |sum| sum.sources));
        let first = self.earlier.len().min(Layout::MAX_M - GROUP);
        for (source, factors) in summed.iter().zip(self.matrix) {
            let source = load::<I, WIDTH, SHORT>(isa, &source[at..at + len]);
            accumulate(isa, &mut products, &factors[first..], source);
            add(isa, &mut plain, source);
        }
        for (source, factors) in others.iter().zip(&self.matrix[summed.len()..]) {
            accumulate(isa, &mut products, &factors[first..], load::<I, WIDTH, SHORT>(isa, &source[at..at + len]));
        }
        for (out, product) in self.out[..N].iter_mut().zip(products) {
            store::<I, WIDTH, SHORT>(isa, product, &mut out[at..at + len]);
        }
        let Some(sum) = &mut self.sum else { return };
        if sum.of_products {
            for product in products {
                add(isa, &mut plain, product);
            }
            for product in self.earlier {
                add(isa, &mut plain, load::<I, WIDTH, SHORT>(isa, &product[at..at + len]));
            }
        }
        store::<I, WIDTH, SHORT>(isa, plain, &mut sum.out[at..at + len]);
    }
}

/// What is `SHORT` goes through a padded copy.
#[inline(always)]
fn load<I: Isa, const WIDTH: usize, const SHORT: bool>(isa: I, bytes: &[u8]) -> [I::Double; WIDTH] {
    let (mut doubles, mut padded) = ([isa.zero_pair(); WIDTH], [0; PAIR]);
    if SHORT {
        padded[..bytes.len()].copy_from_slice(bytes);
    }
    for (double, &pair) in doubles.iter_mut().zip(pairs(if SHORT { &padded } else { bytes })) {
        *double = isa.load_pair(pair);
    }
    doubles
}

#[inline(always)]
fn store<I: Isa, const WIDTH: usize, const SHORT: bool>(isa: I, doubles: [I::Double; WIDTH], out: &mut [u8]) {
    if SHORT {
        return out.copy_from_slice(&isa.store_pair(doubles[0]).as_flattened()[..out.len()]);
    }
    for (pair, double) in pairs_mut(out).iter_mut().zip(doubles) {
        *pair = isa.store_pair(double);
    }
}

#[inline(always)]
fn add<I: Isa, const WIDTH: usize>(isa: I, sums: &mut [I::Double; WIDTH], terms: [I::Double; WIDTH]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum = isa.xor_pairs(*sum, term);
    }
}

#[inline(always)]
fn accumulate<I: Isa, const WIDTH: usize, const N: usize>(
    isa: I,
    products: &mut [[I::Double; WIDTH]; N],
    factors: &[u8],
    source: [I::Double; WIDTH],
) {
    for (sums, &factor) in products.iter_mut().zip(&factors[..N]) {
        let factor = isa.factor(factor);
        for (sum, double) in sums.iter_mut().zip(source) {
            *sum = isa.xor_pairs(*sum, isa.multiply(factor, double));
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
        let (sum, sum_tail) = self.sum.split_at_mut(self.source.len() / PAIR * PAIR);
        let (source, source_tail) = self.source.split_at(sum.len());
        let factor = isa.factor(self.factor);
        for (sum, &pair) in pairs_mut(sum).iter_mut().zip(pairs(source)) {
            *sum = isa.store_pair(isa.xor_pairs(isa.load_pair(*sum), isa.multiply(factor, isa.load_pair(pair))));
        }
        for (sum, &byte) in sum_tail.iter_mut().zip(source_tail) {
            *sum ^= field::multiply(self.factor, byte);
        }
    }
}
