//! The Reed-Solomon code: its generator matrix, and the matrices that undo it.

pub(crate) mod field;
mod product;

pub(crate) use product::MultiplyAdd;
use product::{Matrix, Sum};

use crate::Layout;
use crate::kernel::Kernel;

/// The factor of `row` in `parity`: a Cauchy matrix, scaled so that its first row and column are ones.
pub(crate) const fn coefficient(row: usize, parity: usize) -> u8 {
    let point = 128 + parity as u8;
    if parity == 0 { 1 } else { field::divide(point, point ^ row as u8) }
}

/// The parities after the first.
static LATER_PARITIES: Matrix = {
    let mut matrix = [[0; Layout::MAX_M]; Layout::MAX_K];
    let mut i = 0;
    while i < Layout::MAX_K * Layout::MAX_M {
        let (row, column) = (i / Layout::MAX_M, i % Layout::MAX_M);
        matrix[row][column] = coefficient(row, column + 1);
        i += 1;
    }
    matrix
};

pub(crate) fn encode(kernel: Kernel, k: usize, stripe: &[u8], out: &mut [&mut [u8]]) {
    let Some((first, later)) = out.split_first_mut() else { return };
    let mut rows = [&[][..]; Layout::MAX_K];
    rows.iter_mut().zip(stripe.chunks_exact(first.len())).for_each(|(row, bytes)| *row = bytes);
    let sum = Sum { sources: k, of_products: false, out: first };
    product::multiply(kernel, &LATER_PARITIES, &rows[..k], later, Some(sum));
}

/// The plan for one pattern of lost rows.
#[derive(Debug)]
pub(crate) struct Inverse {
    matrix: Matrix,
    /// With the first parity at hand, the last lost row is the XOR of it and all other rows.
    has_first_parity: bool,
}

impl Inverse {
    pub(crate) fn new(have: &[usize], lost: &[usize]) -> Inverse {
        let mut matrix = Matrix::default();
        for (column, factors) in decoding_matrix(have, lost).into_iter().enumerate() {
            matrix.iter_mut().zip(factors).for_each(|(source, factor)| source[column] = factor);
        }
        Inverse { matrix, has_first_parity: have.contains(&have.len()) }
    }

    pub(crate) fn decode(&self, kernel: Kernel, shards: &[&[u8]], rows: &mut [&mut [u8]]) {
        match rows.split_last_mut() {
            Some((last, others)) if self.has_first_parity => {
                let sum = Sum { sources: shards.len() - others.len(), of_products: true, out: last };
                product::multiply(kernel, &self.matrix, shards, others, Some(sum));
            }
            _ => product::multiply(kernel, &self.matrix, shards, rows, None),
        }
    }
}

/// For each lost row, the factor of each shard of `have`.
fn decoding_matrix(have: &[usize], lost: &[usize]) -> Vec<Vec<u8>> {
    let (k, e) = (have.len(), lost.len());
    let (known, parities) = have.split_at(k - e);
    // One equation for each parity: the lost rows' factors on the left, the shards' on the right.
    let mut equations: Vec<Vec<u8>> = parities
        .iter()
        .map(|parity| {
            let rows = lost.iter().chain(known).map(|&row| coefficient(row, parity - k));
            rows.chain(parities.iter().map(|other| u8::from(other == parity))).collect()
        })
        .collect();
    for i in 0..e {
        // Every minor of a Cauchy matrix is regular, so no pivot is zero.
        let pivot: Vec<u8> = equations[i].iter().map(|&a| field::divide(a, equations[i][i])).collect();
        for equation in &mut equations {
            let factor = equation[i];
            add_multiple(equation, factor, &pivot);
        }
        equations[i] = pivot;
    }
    equations.iter().map(|equation| equation[e..].to_vec()).collect()
}

/// The factor of each shard of `have` in the shard `target`.
pub(crate) fn reprojection_factors(have: &[usize], lost: &[usize], target: usize) -> Vec<u8> {
    let k = have.len();
    let weight = |row| if target < k { u8::from(row == target) } else { coefficient(row, target - k) };
    let mut factors: Vec<u8> = have.iter().map(|&shard| if shard < k { weight(shard) } else { 0 }).collect();
    for (&row, decoding) in lost.iter().zip(decoding_matrix(have, lost)) {
        add_multiple(&mut factors, weight(row), &decoding);
    }
    factors
}

fn add_multiple(sum: &mut [u8], factor: u8, vector: &[u8]) {
    sum.iter_mut().zip(vector).for_each(|(sum, &a)| *sum ^= field::multiply(factor, a));
}
