//! Decoding: a sweep from the left in which each lost pixel is one bin XOR pixels that are already known.

use std::array;
use std::cell::Cell;
use std::cmp::Reverse;
use std::ops::Range;

use super::gather::{Term, gather};
use crate::kernel::{Isa, Job, Kernel, PIXEL, Pixel, pixels, pixels_mut};
use crate::{Code, Layout};

/// The steps that are swept at once. Their pixels stay in the first-level cache between the two passes.
const TILE: usize = 64;

/// How one lost row is computed. At step `t` it reads pixel `t + offset` of each shard and row.
#[derive(Debug)]
struct Equation {
    /// The place of its projection among the shards.
    projection: usize,
    bin: isize,
    own: isize,
    known: [isize; Layout::MAX_K],
    lost: [isize; Layout::MAX_K],
}

/// The plan for one pattern of lost rows.
#[derive(Debug)]
pub(crate) struct Peeling {
    equations: Vec<Equation>,
    /// How many steps the last row to start is behind the first.
    lag: usize,
    /// The lowest and highest offsets into any row, and into the lost rows.
    reach: (isize, isize),
    lost_reach: (isize, isize),
}

impl Peeling {
    pub(crate) fn new(code: Code, have: &[usize], lost: &[usize]) -> Peeling {
        let known = &have[..have.len() - lost.len()];
        let mut projections: Vec<_> = (0..).zip(have).filter_map(|(i, &n)| Some((code.direction(n)?, i))).collect();
        projections.sort_by_key(|&(direction, _)| Reverse(direction));
        // With these lags a row needs, from its own step, only the row just before it.
        let mut lags = vec![0; lost.len()];
        for i in 1..lost.len() {
            lags[i] = lags[i - 1] + projections[i].0.0 * (lost[i] - lost[i - 1]) as isize;
        }
        let (least, most) = extremes(lags.iter().copied());
        let equation = |i: usize| {
            let ((direction, projection), own) = (projections[i], least - lags[i]);
            let offsets = |rows: &[usize]| {
                array::from_fn(|j| {
                    rows.get(j).map_or(own, |&row| own + direction.0 * (lost[i] as isize - row as isize))
                })
            };
            let bin = own + direction.shift(code.k(), lost[i]) as isize;
            Equation { projection, bin, own, known: offsets(known), lost: offsets(lost) }
        };
        let equations: Vec<Equation> = (0..lost.len()).map(equation).collect();
        Peeling {
            lag: most.abs_diff(least),
            reach: extremes(equations.iter().flat_map(|equation| equation.known.into_iter().chain(equation.lost))),
            lost_reach: extremes(equations.iter().flat_map(|equation| equation.lost)),
            equations,
        }
    }

    pub(crate) fn decode(&self, kernel: Kernel, shards: &[&[u8]], rows: &mut [&mut [u8]]) {
        let steps = 0..rows[0].len() / PIXEL + self.lag;
        match (rows.len(), shards.len() - rows.len()) {
            (1, _) => kernel.run(Cancel { plan: self, shards, rows, steps }),
            (2, 1) => kernel.run(Sweep::<2, 1> { plan: self, shards, rows, steps }),
            (2, 2) => kernel.run(Sweep::<2, 2> { plan: self, shards, rows, steps }),
            _ => {
                for start in steps.clone().step_by(TILE) {
                    self.decode_tile(kernel, shards, rows, start..steps.end.min(start + TILE));
                }
            }
        }
    }

    fn decode_tile(&self, kernel: Kernel, shards: &[&[u8]], rows: &mut [&mut [u8]], steps: Range<usize>) {
        kernel.run(Cancel { plan: self, shards, rows, steps: steps.clone() });
        match rows.len() {
            2 => kernel.run(Sweep::<2, 0> { plan: self, shards, rows, steps }),
            3 => kernel.run(Sweep::<3, 0> { plan: self, shards, rows, steps }),
            4 => kernel.run(Sweep::<4, 0> { plan: self, shards, rows, steps }),
            _ => kernel.run(WideSweep { plan: self, rows, steps }),
        }
    }
}

fn extremes(values: impl Iterator<Item = isize>) -> (isize, isize) {
    values.fold((0, 0), |(low, high), value| (low.min(value), high.max(value)))
}

/// Puts each lost row's bins in its place, with the known rows XORed out.
struct Cancel<'a, 'b> {
    plan: &'a Peeling,
    shards: &'a [&'a [u8]],
    rows: &'a mut [&'b mut [u8]],
    steps: Range<usize>,
}

impl Job for Cancel<'_, '_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let known = self.shards.len() - self.rows.len();
        let mut terms = [Term { pixels: &[], offset: 0 }; Layout::MAX_K];
        for (equation, row) in self.plan.equations.iter().zip(self.rows) {
            let row = pixels_mut(row);
            for ((term, shard), offset) in terms.iter_mut().zip(&self.shards[..known]).zip(&equation.known) {
                *term = Term { pixels: pixels(shard), offset: offset - equation.own };
            }
            terms[known] =
                Term { pixels: pixels(self.shards[equation.projection]), offset: equation.bin - equation.own };
            let pixel = |step: usize| step.saturating_add_signed(equation.own).min(row.len());
            let range = pixel(self.steps.start)..pixel(self.steps.end);
            gather::<I, false>(isa, row, range, terms[..=known].iter().copied());
        }
    }
}

fn cells(row: &mut [u8]) -> &[Cell<Pixel>] {
    Cell::from_mut(pixels_mut(row)).as_slice_of_cells()
}

/// Sweeps `LOST` rows. It cancels `KNOWN` rows as it goes; if that is 0, it follows [`Cancel`].
struct Sweep<'a, 'b, const LOST: usize, const KNOWN: usize> {
    plan: &'a Peeling,
    shards: &'a [&'a [u8]],
    rows: &'a mut [&'b mut [u8]],
    steps: Range<usize>,
}

impl<const LOST: usize, const KNOWN: usize> Job for Sweep<'_, '_, LOST, KNOWN> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Sweep { plan, shards, rows, steps } = self;
        let width = rows[0].len() / PIXEL;
        let equations = &plan.equations[..LOST];
        let mut lost = [&[][..]; LOST];
        for (lost, row) in lost.iter_mut().zip(&mut rows[..LOST]) {
            *lost = &cells(row)[..width];
        }
        let shards = if KNOWN == 0 { &[] } else { &shards[..KNOWN + LOST] };
        let (low, high) = if KNOWN == 0 { plan.lost_reach } else { plan.reach };
        let start = low.unsigned_abs().clamp(steps.start, steps.end);
        let end = width.saturating_sub(high.unsigned_abs()).clamp(start, steps.end);
        sweep_edge(isa, equations, shards, &lost, steps.start..start);
        if start < end {
            sweep_interior::<I, LOST, KNOWN>(isa, equations, shards, lost, start..end);
        }
        sweep_edge(isa, equations, shards, &lost, end..steps.end);
    }
}

/// Sweeps any number of rows, after [`Cancel`].
struct WideSweep<'a, 'b> {
    plan: &'a Peeling,
    rows: &'a mut [&'b mut [u8]],
    steps: Range<usize>,
}

impl Job for WideSweep<'_, '_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let mut lost = [&[][..]; Layout::MAX_K];
        for (lost, row) in lost.iter_mut().zip(self.rows) {
            *lost = cells(row);
        }
        sweep_edge(isa, &self.plan.equations, &[], &lost[..self.plan.equations.len()], self.steps);
    }
}

/// Steps at which some pixels may lie outside the grid. `shards` is empty if the known rows are cancelled already.
#[inline(always)]
fn sweep_edge<I: Isa>(isa: I, equations: &[Equation], shards: &[&[u8]], lost: &[&[Cell<Pixel>]], steps: Range<usize>) {
    for step in steps {
        let mut previous = isa.zero();
        for (i, (equation, row)) in equations.iter().zip(lost).enumerate() {
            let Some(own) = row.get(step.wrapping_add_signed(equation.own)) else {
                previous = isa.zero();
                continue;
            };
            let mut sum = isa.load(match shards {
                [] => own.get(),
                _ => pixels(shards[equation.projection])[step.wrapping_add_signed(equation.bin)],
            });
            for (row, &offset) in shards[..shards.len().saturating_sub(lost.len())].iter().zip(&equation.known) {
                if let Some(&pixel) = pixels(row).get(step.wrapping_add_signed(offset)) {
                    isa.add(&mut sum, pixel);
                }
            }
            for (j, (row, &offset)) in lost.iter().zip(&equation.lost).enumerate().rev() {
                if j != i
                    && j + 1 != i
                    && let Some(pixel) = row.get(step.wrapping_add_signed(offset))
                {
                    isa.add(&mut sum, pixel.get());
                }
            }
            previous = isa.xor(sum, previous);
            own.set(isa.store(previous));
        }
    }
}

/// Steps at which every pixel lies inside the grid. All slices are cut to one length, so the loop checks no bounds.
#[inline(always)]
fn sweep_interior<I: Isa, const LOST: usize, const KNOWN: usize>(
    isa: I,
    equations: &[Equation],
    shards: &[&[u8]],
    rows: [&[Cell<Pixel>]; LOST],
    steps: Range<usize>,
) {
    let len = steps.len();
    let from = |offset: isize| steps.start.wrapping_add_signed(offset);
    let (mut bins, mut known, mut lost) = ([&[][..]; LOST], [[&[][..]; KNOWN]; LOST], [[&[][..]; LOST]; LOST]);
    for (i, equation) in equations.iter().enumerate() {
        if KNOWN > 0 {
            bins[i] = &pixels(shards[equation.projection])[from(equation.bin)..][..len];
        }
        for j in 0..KNOWN {
            known[i][j] = &pixels(shards[j])[from(equation.known[j])..][..len];
        }
        for j in 0..LOST {
            lost[i][j] = &rows[j][from(equation.lost[j])..][..len];
        }
    }
    // Where two rows each need the pixel that was computed last, a trip through memory would set the pace.
    let alternate = LOST == 2 && equations[0].lost[1] + 1 == equations[1].own;
    let mut previous = isa.load(lost[0][1][0].get());
    for step in 0..len {
        for i in 0..LOST {
            let mut sum = isa.load(if KNOWN > 0 { bins[i][step] } else { lost[i][i][step].get() });
            for row in known[i] {
                isa.add(&mut sum, row[step]);
            }
            for j in (0..LOST).rev() {
                if j != i && j + 1 != i && !alternate {
                    isa.add(&mut sum, lost[i][j][step].get());
                }
            }
            previous = if i > 0 || alternate { isa.xor(sum, previous) } else { sum };
            lost[i][i][step].set(isa.store(previous));
        }
    }
}
