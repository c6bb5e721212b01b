//! The Reed-Solomon code: its generator matrix, and the matrices that undo it.

pub(crate) mod field;

/// The factor of `row` in `parity`: a Cauchy matrix, scaled so that its first row and column are ones.
pub(crate) fn coefficient(row: usize, parity: usize) -> u8 {
    let point = 128 + parity as u8;
    if parity == 0 { 1 } else { field::divide(point, point ^ row as u8) }
}

/// For each lost row, the factor of each shard of `have`.
pub(crate) fn decoding_matrix(have: &[usize], lost: &[usize]) -> Vec<Vec<u8>> {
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
