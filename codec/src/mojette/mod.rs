//! The Mojette code: projections of a grid of pixels along discrete directions.

mod polynomial;
mod quotient;

pub(crate) use quotient::Quotient;

use crate::Code;
use crate::kernel::{self, PIXEL};

/// The direction of a projection: how many pixels each row lies to the right of the row before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Direction(pub(crate) isize);

impl Direction {
    /// The directions go 0, 1, -1, 2, -2 and so on, so that a further projection never changes the others.
    pub(crate) const fn nth(n: usize) -> Direction {
        let size = n.div_ceil(2) as isize;
        Direction(if n % 2 == 1 { size } else { -size })
    }

    /// The bin in which the first pixel of `row` falls.
    pub(crate) const fn shift(self, k: usize, row: usize) -> usize {
        self.0.unsigned_abs() * if self.0 >= 0 { row } else { k - 1 - row }
    }

    /// How many more bins the projection has than a row has pixels.
    pub(crate) const fn overhang(self, k: usize) -> usize {
        self.0.unsigned_abs() * (k - 1)
    }
}

pub(crate) fn peel(code: Code, have: &[usize], lost: &[usize], shards: &[&[u8]], rows: &mut [&mut [u8]]) {
    let k = code.k();
    let Some(pixels) = rows.first().map(|row| (row.len() / PIXEL) as isize) else { return };
    let mut projections: Vec<_> =
        have.iter().zip(shards).filter_map(|(&n, s)| Some((code.direction(n)?, *s))).collect();
    projections.sort_by_key(|(direction, _)| -direction.0);
    let mut lags = vec![0; lost.len()];
    for i in 1..lost.len() {
        lags[i] = lags[i - 1] + projections[i].0.0 * (lost[i] - lost[i - 1]) as isize;
    }
    let (first, last) = lags.iter().fold((0, 0), |(low, high), &lag| (lag.min(low), lag.max(high)));
    for step in first..last + pixels {
        for (i, &(direction, bins)) in projections.iter().enumerate() {
            let at = step - lags[i];
            if !(0..pixels).contains(&at) {
                continue;
            }
            let mut pixel = [0; PIXEL];
            kernel::xor(&mut pixel, &bins[(at as usize + direction.shift(k, lost[i])) * PIXEL..]);
            let known = have.iter().zip(shards.iter().copied()).take(k - lost.len());
            for (&row, bytes) in known.chain(lost.iter().zip(rows.iter().map(|row| &**row))) {
                let from = at + direction.0 * (lost[i] as isize - row as isize);
                if row != lost[i] && (0..pixels).contains(&from) {
                    kernel::xor(&mut pixel, &bytes[from as usize * PIXEL..]);
                }
            }
            rows[i][at as usize * PIXEL..][..PIXEL].copy_from_slice(&pixel);
        }
    }
}
