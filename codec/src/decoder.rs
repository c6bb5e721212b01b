//! Getting the rows of a stripe back from any `k` of its shards.

use crate::{Code, Codec, Error, kernel, mojette, rs};

/// The plan for one pattern of lost shards. It serves any number of stripes, of any lengths.
#[derive(Debug)]
pub struct Decoder {
    code: Code,
    have: Vec<usize>,
    lost: Vec<usize>,
    matrix: Vec<Vec<u8>>,
}

impl Decoder {
    /// Plans to decode from the shards `have`: exactly `k` distinct numbers, ascending.
    pub fn new(code: Code, have: &[usize]) -> Result<Decoder, Error> {
        let lost = code.lost_rows(have)?;
        let matrix = if code.codec() == Codec::Rs { rs::decoding_matrix(have, &lost) } else { Vec::new() };
        Ok(Decoder { code, have: have.to_vec(), lost, matrix })
    }

    /// The rows that [`Decoder::decode`] computes, ascending: all `k` for the dispersed codec.
    pub fn lost_rows(&self) -> &[usize] {
        &self.lost
    }

    /// Overwrites `rows`, in the order of [`Decoder::lost_rows`], from `shards`, in the order of `have`.
    ///
    /// # Panics
    /// Unless each of `rows` has the [`Code::row_len`], and each of `shards` the [`Code::shard_len`], of one stripe.
    pub fn decode(&mut self, shards: &[&[u8]], rows: &mut [&mut [u8]]) {
        assert!(shards.len() == self.have.len() && rows.len() == self.lost.len());
        if self.code.codec() != Codec::Rs {
            return mojette::peel(self.code, &self.have, &self.lost, shards, rows);
        }
        for (row, factors) in rows.iter_mut().zip(&self.matrix) {
            row.fill(0);
            shards.iter().zip(factors).for_each(|(shard, &factor)| kernel::multiply_add(row, factor, shard));
        }
    }
}
