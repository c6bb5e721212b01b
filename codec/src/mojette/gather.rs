//! The XOR of shifted runs of pixels, which every Mojette operation is made of.

use std::ops::Range;

use crate::kernel::{Isa, Pixel};

/// The pixels that are summed in registers at once.
pub(super) const BLOCK: usize = 16;

/// `for i in 0..count`, spelt out up to [`BLOCK`]. A loop that may end early would move the sums out of registers.
macro_rules! unroll {
    ($i:ident in 0..$count:expr => $body:block) => { unroll!($i, $count, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15) };
    ($i:ident, $count:expr, $body:block, $($n:literal)*) => { $(let $i: usize = $n; if $i < $count $body)* };
}
pub(super) use unroll;

/// One term of a sum: pixel `j` of the sum takes `pixels[j + offset]`, or nothing where there is no such pixel.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub(super) pixels: &'a [Pixel],
    pub(super) offset: isize,
}

/// What a sum holds before its terms are added.
#[derive(Clone, Copy)]
pub(super) enum Start<'a> {
    Zero,
    /// The pixels that it replaces.
    Old,
    Term(Term<'a>),
}

/// Sets `out[range]` to `start` plus `terms`.
#[inline(always)]
pub(super) fn gather<'a, I: Isa>(
    isa: I,
    out: &mut [Pixel],
    range: Range<usize>,
    start: Start,
    terms: impl Iterator<Item = Term<'a>> + Clone,
) {
    let mut at = range.start;
    for block in out[range].chunks_mut(BLOCK) {
        if I::WIDE
            && let Some(block) = block.first_chunk_mut()
            && gather_inside(isa, block, at, start, terms.clone()).is_some()
        {
            at += BLOCK;
            continue;
        }
        let mut sums = [isa.zero(); BLOCK];
        match start {
            Start::Zero => {}
            Start::Old => add_term(isa, &mut sums, 0, Term { pixels: block, offset: 0 }),
            Start::Term(term) => add_term(isa, &mut sums, at, term),
        }
        for term in terms.clone() {
            add_term(isa, &mut sums, at, term);
        }
        store(isa, sums, block);
        at += BLOCK;
    }
}

/// One block by pairs. `None`, with nothing changed, if an edge of a term lies in the block.
#[inline(always)]
fn gather_inside<'a, I: Isa>(
    isa: I,
    block: &mut [Pixel; BLOCK],
    at: usize,
    start: Start,
    terms: impl Iterator<Item = Term<'a>>,
) -> Option<()> {
    let mut sums = [isa.zero_pair(); BLOCK / 2];
    match start {
        Start::Zero => {}
        Start::Old => add_pairs(isa, &mut sums, 0, Term { pixels: block, offset: 0 })?,
        Start::Term(term) => add_pairs(isa, &mut sums, at, term)?,
    }
    for term in terms {
        add_pairs(isa, &mut sums, at, term)?;
    }
    for (pair, sum) in block.as_chunks_mut().0.iter_mut().zip(sums) {
        *pair = isa.store_pair(sum);
    }
    Some(())
}

#[inline(always)]
fn add_pairs<I: Isa>(isa: I, sums: &mut [I::Double; BLOCK / 2], at: usize, term: Term) -> Option<()> {
    let block: &[Pixel; BLOCK] = term.pixels.get(at.wrapping_add_signed(term.offset)..)?.first_chunk()?;
    for (sum, &pair) in sums.iter_mut().zip(block.as_chunks().0) {
        isa.add_pair(sum, pair);
    }
    Some(())
}

/// Stores as many of `sums` as `out` has room for.
#[inline(always)]
pub(super) fn store<I: Isa, const N: usize>(isa: I, sums: [I::Vector; N], out: &mut [Pixel]) {
    if let Some(block) = out.first_chunk_mut::<N>() {
        return unroll_store(isa, sums, block);
    }
    unroll_store(isa, sums, out);
}

#[inline(always)]
fn unroll_store<I: Isa, const N: usize>(isa: I, sums: [I::Vector; N], out: &mut [Pixel]) {
    unroll!(i in 0..N => {
        let Some(pixel) = out.get_mut(i) else { return };
        *pixel = isa.store(sums[i]);
    });
}

/// Adds `term` to `sums`, which are the sum's pixels from `at` on.
#[inline(always)]
pub(super) fn add_term<I: Isa, const N: usize>(isa: I, sums: &mut [I::Vector; N], at: usize, term: Term) {
    const { assert!(N <= BLOCK) };
    // An index before the start wraps around to one far past the end.
    let from = at.wrapping_add_signed(term.offset);
    let (pixels, before) = (term.pixels, from.wrapping_neg());
    if from < pixels.len() {
        let rest = &pixels[from..];
        if let Some(block) = rest.first_chunk::<N>() {
            unroll!(i in 0..N => { isa.add(&mut sums[i], block[i]) });
            return;
        }
        unroll!(i in 0..N => {
            let Some(&pixel) = rest.get(i) else { return };
            isa.add(&mut sums[i], pixel);
        });
    } else if before < N {
        if let Some(head) = pixels.get(..N - before) {
            unroll!(i in 0..N => {
                let Some(last) = head.len().checked_sub(i + 1) else { return };
                isa.add(&mut sums[N - 1 - i], head[last]);
            });
        } else {
            unroll!(i in 0..N => {
                if let Some(&pixel) = pixels.get(from.wrapping_add(i)) {
                    isa.add(&mut sums[i], pixel);
                }
            });
        }
    }
}
