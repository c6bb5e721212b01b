//! Computing the shards of a stripe, and bringing them up to date when one row changes.

use crate::kernel::{self, PIXEL};
use crate::{Code, Codec, Layout, rs};

/// Computes the shards that are not plain rows: `k..k + m` for the systematic codecs, `0..k + m` for the dispersed one.
#[derive(Debug)]
pub struct Encoder {
    code: Code,
    width: usize,
}

impl Encoder {
    /// An encoder for any number of stripes, of any lengths.
    pub fn new(codec: Codec, layout: Layout) -> Encoder {
        Encoder { code: Code::new(codec, layout), width: layout.width() }
    }

    /// Overwrites `out` with the computed shards of `stripe`.
    ///
    /// # Panics
    /// Unless `stripe` is padded to `k` whole rows, and each of `out` has its [`Code::shard_len`].
    pub fn encode(&mut self, stripe: &[u8], out: &mut [&mut [u8]]) {
        let row_len = self.code.row_len(stripe.len());
        assert_eq!(stripe.len(), row_len * self.code.k(), "the stripe is not padded to whole rows");
        out.iter_mut().for_each(|shard| shard.fill(0));
        for row in 0..self.code.k() {
            self.update(row, &stripe[row * row_len..][..row_len], out);
        }
    }

    /// Updates the computed shards after a change to `row`. `difference` is the old row XOR the new.
    ///
    /// # Panics
    /// Unless `row` exists, `difference` is a whole row, and each of `out` has its [`Code::shard_len`].
    pub fn update(&mut self, row: usize, difference: &[u8], out: &mut [&mut [u8]]) {
        let (code, k) = (self.code, self.code.k());
        assert!(row < k && out.len() == self.width - code.plain_rows());
        for (shard, bytes) in (code.plain_rows()..).zip(out) {
            assert_eq!(bytes.len(), code.shard_len_for_rows(shard, difference.len()));
            match code.direction(shard) {
                _ if difference.is_empty() => {}
                Some(direction) => kernel::xor(&mut bytes[direction.shift(k, row) * PIXEL..], difference),
                None => kernel::multiply_add(bytes, rs::coefficient(row, shard - k), difference),
            }
        }
    }
}
