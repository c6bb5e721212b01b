//! The loops that decode in the caller's rows: cancelling the known rows, and sweeping the lost ones.

use std::cell::Cell;
use std::ops::Range;

use super::gather::{Start, Term, gather};
use super::peel::{Equation, Schedule};
use crate::Layout;
use crate::kernel::{Isa, Job, PIXEL, Pixel, pixels, pixels_mut};

/// A lost row, which the sweep both reads and writes.
type Cells<'a> = &'a [Cell<Pixel>];

pub(super) fn cells(row: &mut [Pixel]) -> Cells<'_> {
    Cell::from_mut(row).as_slice_of_cells()
}

/// Puts each lost row's bins in its place, with the known rows XORed out.
pub(super) struct Cancel<'a, 'b> {
    pub(super) schedule: &'a Schedule,
    pub(super) shards: &'a [&'a [u8]],
    pub(super) rows: &'a mut [&'b mut [u8]],
    pub(super) steps: Range<usize>,
}

impl Job for Cancel<'_, '_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let known = &self.shards[..self.shards.len() - self.rows.len()];
        for (equation, row) in self.schedule.equations.iter().zip(self.rows) {
            let (row, own) = (pixels_mut(row), equation.own);
            let term = move |shard, offset: isize| Term { pixels: pixels(shard), offset: offset - own };
            let bins = term(self.shards[equation.projection], equation.bin);
            let terms = known.iter().zip(&equation.known).map(move |(row, &offset)| term(row, offset));
            let pixel = |step: usize| step.saturating_add_signed(own).min(row.len());
            let range = pixel(self.steps.start)..pixel(self.steps.end);
            gather(isa, row, range, Start::Term(bins), terms);
        }
    }
}

/// Sweeps `LOST` rows. It cancels `KNOWN` rows as it goes; if that is 0, it follows [`Cancel`].
pub(super) struct Sweep<'a, 'b, const LOST: usize, const KNOWN: usize> {
    pub(super) schedule: &'a Schedule,
    pub(super) shards: &'a [&'a [u8]],
    pub(super) rows: &'a mut [&'b mut [u8]],
    pub(super) steps: Range<usize>,
}

impl<const LOST: usize, const KNOWN: usize> Job for Sweep<'_, '_, LOST, KNOWN> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Sweep { schedule, shards, rows, steps } = self;
        let width = rows[0].len() / PIXEL;
        let equations = &schedule.equations[..LOST];
        let mut lost = [&[][..]; LOST];
        for (lost, row) in lost.iter_mut().zip(&mut rows[..LOST]) {
            *lost = &cells(pixels_mut(row))[..width];
        }
        let shards = if KNOWN == 0 { &[] } else { &shards[..KNOWN + LOST] };
        let (low, high) = if KNOWN == 0 { schedule.lost_reach } else { schedule.reach };
        let start = low.unsigned_abs().clamp(steps.start, steps.end);
        let end = width.saturating_sub(high.unsigned_abs()).clamp(start, steps.end);
        sweep_edge(isa, equations, shards, lost, steps.start..start);
        if start < end {
            sweep_interior::<I, LOST, KNOWN>(isa, equations, shards, lost, start..end);
        }
        sweep_edge(isa, equations, shards, lost, end..steps.end);
    }
}

/// Steps at which some pixels may lie outside the grid. `shards` is empty if the known rows are cancelled already.
#[inline(always)]
fn sweep_edge<I: Isa, const LOST: usize>(
    isa: I,
    equations: &[Equation],
    shards: &[&[u8]],
    lost: [Cells; LOST],
    steps: Range<usize>,
) {
    for step in steps {
        let mut previous = isa.zero();
        for (i, equation) in equations.iter().enumerate() {
            let Some(own) = lost[i].get(step.wrapping_add_signed(equation.own)) else {
                previous = isa.zero();
                continue;
            };
            let mut sum = isa.load(match shards {
                [] => own.get(),
                _ => pixels(shards[equation.projection])[step.wrapping_add_signed(equation.bin)],
            });
            for (row, &offset) in shards[..shards.len().saturating_sub(LOST)].iter().zip(&equation.known) {
                if let Some(&pixel) = pixels(row).get(step.wrapping_add_signed(offset)) {
                    isa.add(&mut sum, pixel);
                }
            }
            for j in (0..LOST).rev() {
                if j != i
                    && j + 1 != i
                    && let Some(pixel) = lost[j].get(step.wrapping_add_signed(equation.lost[j]))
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
    rows: [Cells; LOST],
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
    let mut front = Front::new(isa, equations, lost);
    for step in 0..len {
        for i in 0..LOST {
            let mut sum = isa.load(if KNOWN > 0 { bins[i][step] } else { lost[i][i][step].get() });
            for row in known[i] {
                isa.add(&mut sum, row[step]);
            }
            sum = front.cancel_others(isa, i, step, sum);
            front.set(isa, i, step, sum);
        }
    }
}

/// The lost rows where a sweep has got to, with the latest pixel of each in a register.
struct Front<'a, I: Isa, const LOST: usize> {
    /// At step `t`, row `i` needs `rows[i][j][t]` of row `j`.
    rows: [[Cells<'a>; LOST]; LOST],
    latest: [I::Vector; LOST],
    /// Whether the row before needs this row's latest pixel. Its trip through memory would set the sweep's pace.
    close: [bool; LOST],
}

impl<'a, I: Isa, const LOST: usize> Front<'a, I, LOST> {
    #[inline(always)]
    fn new(isa: I, equations: &[Equation], rows: [[Cells<'a>; LOST]; LOST]) -> Self {
        let mut front = Front { rows, latest: [isa.zero(); LOST], close: [false; LOST] };
        for i in 1..LOST {
            front.close[i] = equations[i - 1].lost[i] + 1 == equations[i].own;
            front.latest[i] = isa.load(rows[i - 1][i][0].get());
        }
        front
    }

    /// XORs the other lost rows out of a bin of row `i`.
    #[inline(always)]
    fn cancel_others(&self, isa: I, i: usize, step: usize, mut bin: I::Vector) -> I::Vector {
        for j in (0..LOST).rev() {
            if j + 1 == i || (j == i + 1 && self.close[j]) {
                bin = isa.xor(bin, self.latest[j]);
            } else if j != i {
                isa.add(&mut bin, self.rows[i][j][step].get());
            }
        }
        bin
    }

    #[inline(always)]
    fn set(&mut self, isa: I, i: usize, step: usize, pixel: I::Vector) {
        self.latest[i] = pixel;
        self.rows[i][i][step].set(isa.store(pixel));
    }
}

/// Sweeps any number of rows, after [`Cancel`].
pub(super) struct WideSweep<'a, 'b> {
    pub(super) schedule: &'a Schedule,
    pub(super) rows: &'a mut [&'b mut [u8]],
    pub(super) steps: Range<usize>,
}

impl Job for WideSweep<'_, '_> {
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let count = self.rows.len();
        let mut lost = [&[][..]; Layout::MAX_K];
        for (lost, row) in lost.iter_mut().zip(self.rows) {
            *lost = cells(pixels_mut(row));
        }
        for step in self.steps {
            for (equation, row) in self.schedule.equations.iter().zip(&lost) {
                let Some(own) = row.get(step.wrapping_add_signed(equation.own)) else { continue };
                // Among the terms is the row's own pixel, which holds its bin.
                let mut sum = isa.zero();
                for (row, &offset) in lost[..count].iter().zip(&equation.lost) {
                    if let Some(pixel) = row.get(step.wrapping_add_signed(offset)) {
                        isa.add(&mut sum, pixel.get());
                    }
                }
                own.set(isa.store(sum));
            }
        }
    }
}
