//! Decoding many lost rows through a small ring of their latest pixels.
//!
//! In the caller's rows, the pixels of one bin lie a whole row apart, where they compete for one set of the cache, and
//! each needs a pointer and a test for the edge. The ring holds the pixels of each step side by side, with zeros for
//! those outside the grid, so a term is a fixed distance behind the step.

use super::gather::unroll;
use super::peel::Schedule;
use crate::kernel::{Isa, Job, PIXEL, Pixel, pixels, pixels_mut};

const MAX_ROWS: usize = 8;
/// How many steps back a term may lie.
const DEPTH: usize = 64;
const STEP_BYTES: usize = MAX_ROWS * PIXEL;
const RING_BYTES: usize = DEPTH * STEP_BYTES;

#[derive(Debug)]
#[repr(align(64))]
struct Slots([u8; RING_BYTES]);

impl Slots {
    #[inline(always)]
    fn at(&mut self, offset: u32) -> &mut Pixel {
        let start = offset as usize & (RING_BYTES - PIXEL);
        self.0[start..].first_chunk_mut().expect("the mask leaves room for a pixel")
    }
}

#[derive(Debug)]
pub(super) struct Ring {
    /// How far from the step's own slots row `i` finds its term of row `j`, in bytes that wrap around.
    terms: [[u32; MAX_ROWS]; MAX_ROWS],
    /// Whether row `i` needs the very latest pixel of the row after it, which is then taken from a register.
    close: [bool; MAX_ROWS],
    slots: Box<Slots>,
}

impl Ring {
    /// `None` if the schedule does not fit.
    pub(super) fn new(schedule: &Schedule) -> Option<Ring> {
        let (mut terms, mut close) = ([[0; MAX_ROWS]; MAX_ROWS], [false; MAX_ROWS]);
        for (i, equation) in schedule.equations.iter().enumerate() {
            for (j, other) in schedule.equations.iter().enumerate() {
                let delay = usize::try_from(other.own - equation.lost[j]).ok().filter(|delay| *delay < DEPTH)?;
                *terms.get_mut(i)?.get_mut(j)? = (j * PIXEL).wrapping_sub(delay * STEP_BYTES) as u32;
                close[i] |= j == i + 1 && delay == 1;
            }
        }
        Some(Ring { terms, close, slots: Box::new(Slots([0; RING_BYTES])) })
    }
}

/// Decodes a stripe of which no row is known.
pub(super) struct RingSweep<'a, 'b, const K: usize> {
    pub(super) ring: &'a mut Ring,
    pub(super) schedule: &'a Schedule,
    pub(super) shards: &'a [&'a [u8]],
    pub(super) rows: &'a mut [&'b mut [u8]],
}

impl<const K: usize> Job for RingSweep<'_, '_, K> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let RingSweep { ring, schedule, shards, rows } = self;
        let (slots, width) = (&mut *ring.slots, rows[0].len() / PIXEL);
        slots.0.fill(0);
        let (mut bins, mut lags) = ([&[][..]; K], [0; K]);
        let mut out: [&mut [Pixel]; K] = std::array::from_fn(|_| &mut [][..]);
        for (i, (equation, row)) in schedule.equations[..K].iter().zip(&mut rows[..K]).enumerate() {
            bins[i] = &pixels(shards[equation.projection])[equation.bin.abs_diff(equation.own)..][..width];
            (out[i], lags[i]) = (&mut pixels_mut(row)[..width], equation.own.unsigned_abs());
        }
        let mut latest = [isa.zero(); K];
        for step in 0..width + schedule.lag {
            let base = (step * STEP_BYTES) as u32;
            unroll!(i in 0..K => {
                let (at, terms) = (step.wrapping_sub(lags[i]), &ring.terms[i % MAX_ROWS]);
                let mut sum = isa.zero();
                if at < width {
                    sum = isa.load(bins[i][at]);
                    for (j, term) in terms[..K].iter().enumerate() {
                        if j.abs_diff(i) > 1 {
                            isa.add(&mut sum, *slots.at(base.wrapping_add(*term)));
                        }
                    }
                    // The neighbours come last, since the sweep can go no faster than they hand on their pixels.
                    match (latest.get(i + 1), terms.get(i + 1)) {
                        (Some(&next), _) if ring.close[i % MAX_ROWS] => sum = isa.xor(sum, next),
                        (Some(_), Some(term)) => isa.add(&mut sum, *slots.at(base.wrapping_add(*term))),
                        _ => {}
                    }
                    if let Some(before) = i.checked_sub(1) {
                        sum = isa.xor(sum, latest[before]);
                    }
                    out[i][at] = isa.store(sum);
                }
                latest[i] = sum;
                *slots.at(base.wrapping_add((i * PIXEL) as u32)) = isa.store(sum);
            });
        }
    }
}
