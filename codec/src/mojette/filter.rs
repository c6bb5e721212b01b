//! The loops of re-projection: multiplying a shard by a polynomial, and dividing the sum by one.

use super::gather::{Start, Term, add_term, gather, store, unroll};
use super::quotient::Quotient;
use crate::kernel::{Isa, Job, Kernel, PIXEL, Pixel, pixels, pixels_mut};
use crate::{Code, Error};

/// The shifts that one re-projection applies, in pixels.
#[derive(Debug)]
pub(crate) struct Filters {
    /// For each survivor, the exponents of its numerator less the denominator's lowest.
    shifts: Vec<Vec<isize>>,
    /// The denominator's other exponents less its lowest, ascending.
    taps: Vec<isize>,
}

impl Filters {
    pub(crate) fn new(code: Code, survivors: &[usize], lost: &[usize], target: usize) -> Filters {
        let Quotient { numerators, denominator } = Quotient::new(code, survivors, lost, target);
        let lowest = denominator.exponents().next().expect("any k shards are independent");
        let lower = |exponent: usize| exponent as isize - lowest as isize;
        Filters {
            shifts: numerators.iter().map(|numerator| numerator.exponents().map(lower).collect()).collect(),
            taps: denominator.exponents().skip(1).map(lower).collect(),
        }
    }

    /// How many bytes longer the running sum is than the target.
    pub(crate) fn overhang(&self) -> usize {
        self.taps.last().map_or(0, |&tap| tap as usize * PIXEL)
    }

    pub(crate) fn contribute(&self, kernel: Kernel, survivor: usize, shard: &[u8], sum: &mut [u8]) {
        kernel.run(AddShifted { source: shard, shifts: &self.shifts[survivor], sum, first: 0 });
    }

    pub(crate) fn finish(&self, kernel: Kernel, sum: &mut [u8], target: &mut [u8]) -> Result<(), Error> {
        let (sum, remainder) = sum.split_at_mut(target.len());
        if self.taps.is_empty() {
            target.copy_from_slice(sum);
            return Ok(());
        }
        kernel.run(Divide { sum: pixels(sum), taps: &self.taps, out: pixels_mut(target) });
        kernel.run(AddShifted { source: target, shifts: &self.taps, sum: remainder, first: target.len() / PIXEL });
        if remainder.iter().fold(0, |any, byte| any | byte) == 0 { Ok(()) } else { Err(Error::Remainder) }
    }
}

/// XORs `source`, moved right by each of `shifts`, into a sum. `sum` holds that sum's pixels from `first` on.
pub(crate) struct AddShifted<'a> {
    pub(crate) source: &'a [u8],
    pub(crate) shifts: &'a [isize],
    pub(crate) sum: &'a mut [u8],
    pub(crate) first: usize,
}

impl Job for AddShifted<'_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let (source, sum) = (pixels(self.source), pixels_mut(self.sum));
        let terms = self.shifts.iter().map(|shift| Term { pixels: source, offset: self.first as isize - shift });
        if !self.shifts.is_empty() {
            gather(isa, sum, 0..sum.len(), Start::Old, terms);
        }
    }
}

/// The recursive filter: `out[j]` is `sum[j]` XOR `out[j - tap]` for every tap.
struct Divide<'a> {
    sum: &'a [Pixel],
    taps: &'a [isize],
    out: &'a mut [Pixel],
}

impl Job for Divide<'_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        const BLOCK: usize = 8;
        let Divide { sum, taps, out } = self;
        // Taps that reach back past the block are summed for the whole block, and the others in registers.
        let (near, far) = taps.split_at(taps.partition_point(|&tap| tap < BLOCK as isize));
        let near = near.iter().fold(0u8, |mask, tap| mask | 1 << tap);
        // The latest pixels: pixel `j` is in place `j % BLOCK`.
        let mut latest = [isa.zero(); BLOCK];
        for start in (0..out.len()).step_by(BLOCK) {
            let mut block = [isa.zero(); BLOCK];
            add_term(isa, &mut block, start, Term { pixels: sum, offset: 0 });
            for tap in far {
                add_term(isa, &mut block, start, Term { pixels: out, offset: -tap });
            }
            unroll!(i in 0..BLOCK => {
                latest[i] = block[i];
                for tap in (1..BLOCK).rev() {
                    if near >> tap & 1 == 1 {
                        latest[i] = isa.xor(latest[i], latest[(i + BLOCK - tap) % BLOCK]);
                    }
                }
            });
            store(isa, latest, &mut out[start..]);
        }
    }
}
