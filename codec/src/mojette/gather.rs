//! The XOR of shifted runs of pixels, which every Mojette operation is made of.

use std::ops::Range;

use crate::kernel::{Isa, Pixel};

/// The pixels that are summed in registers at once.
pub(super) const BLOCK: usize = 8;

/// One term of a sum: pixel `j` of the sum takes `pixels[j + offset]`, or nothing where there is no such pixel.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub(super) pixels: &'a [Pixel],
    pub(super) offset: isize,
}

/// Sets `out[range]` to the sum of `terms`, plus its old pixels if `ADD`.
#[inline(always)]
pub(super) fn gather<'a, I: Isa, const ADD: bool>(
    isa: I,
    out: &mut [Pixel],
    range: Range<usize>,
    terms: impl Iterator<Item = Term<'a>> + Clone,
) {
    let mut at = range.start;
    let (blocks, rest) = out[range].as_chunks_mut::<BLOCK>();
    for block in blocks {
        gather_block::<I, ADD, BLOCK>(isa, block, at, terms.clone());
        at += BLOCK;
    }
    let (triples, singles) = rest.as_chunks_mut::<3>();
    for triple in triples {
        gather_block::<I, ADD, 3>(isa, triple, at, terms.clone());
        at += 3;
    }
    for single in singles {
        gather_block::<I, ADD, 1>(isa, std::array::from_mut(single), at, terms.clone());
        at += 1;
    }
}

#[inline(always)]
fn gather_block<'a, I: Isa, const ADD: bool, const N: usize>(
    isa: I,
    out: &mut [Pixel; N],
    at: usize,
    terms: impl Iterator<Item = Term<'a>>,
) {
    let mut sums = [isa.zero(); N];
    if ADD {
        add_term(isa, &mut sums, 0, Term { pixels: out, offset: 0 });
    }
    for term in terms {
        add_term(isa, &mut sums, at, term);
    }
    for (pixel, sum) in out.iter_mut().zip(sums) {
        *pixel = isa.store(sum);
    }
}

/// Adds `term` to `sums`, which are the sum's pixels from `at` on.
#[inline(always)]
pub(super) fn add_term<I: Isa, const N: usize>(isa: I, sums: &mut [I::Vector; N], at: usize, term: Term) {
    // An index before the start wraps around to one far past the end.
    let from = at.wrapping_add_signed(term.offset);
    if let Some(block) = term.pixels.get(from..).and_then(<[Pixel]>::first_chunk::<N>) {
        for (sum, &pixel) in sums.iter_mut().zip(block) {
            isa.add(sum, pixel);
        }
    } else {
        std::hint::cold_path();
        for (i, sum) in sums.iter_mut().enumerate() {
            if let Some(&pixel) = term.pixels.get(from.wrapping_add(i)) {
                isa.add(sum, pixel);
            }
        }
    }
}
