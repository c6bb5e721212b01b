//! Computing the shards of a stripe, and bringing them up to date when one row changes.

use crate::kernel::Kernel;
use crate::mojette::{self, AddShifted};
use crate::rs::{self, MultiplyAdd};
use crate::{Code, Codec, Layout};

/// Computes the shards that are not plain rows: `k..k + m` for the systematic codecs, `0..k + m` for the dispersed one.
#[derive(Debug)]
pub struct Encoder {
    code: Code,
    width: usize,
    pub(crate) kernel: Kernel,
}

impl Encoder {
    /// An encoder for any number of stripes, of any lengths.
    pub fn new(codec: Codec, layout: Layout) -> Encoder {
        Encoder { code: Code::new(codec, layout), width: layout.width(), kernel: Kernel::best() }
    }

    /// Overwrites `out` with the computed shards of `stripe`.
    ///
    /// # Panics
    /// Unless `stripe` is padded to `k` whole rows, and each of `out` has its [`Code::shard_len`].
    pub fn encode(&mut self, stripe: &[u8], out: &mut [&mut [u8]]) {
        let (k, Some(shard)) = (self.code.k(), out.first()) else { return self.check(0, out) };
        // The first computed shard of every codec is as long as a row.
        assert_eq!(stripe.len(), k * shard.len(), "the stripe is not k rows");
        self.check(shard.len(), out);
        match self.code.codec() {
            _ if stripe.is_empty() => {}
            Codec::Rs => rs::encode(self.kernel, k, stripe, out),
            Codec::Mojette | Codec::MojetteDispersed => mojette::project(self.kernel, k, stripe, out),
        }
    }

    /// Updates the computed shards after a change to `row`. `difference` is the old row XOR the new.
    ///
    /// # Panics
    /// Unless `row` exists, `difference` is a whole row, and each of `out` has its [`Code::shard_len`].
    pub fn update(&mut self, row: usize, difference: &[u8], out: &mut [&mut [u8]]) {
        let (k, source) = (self.code.k(), difference);
        assert!(row < k, "no such row");
        self.check(difference.len(), out);
        for (shard, sum) in (self.code.plain_rows()..).zip(out) {
            match self.code.direction(shard) {
                Some(direction) => {
                    self.kernel.run(AddShifted { source, shifts: &[direction.shift(k, row) as isize], sum, first: 0 });
                }
                None => self.kernel.run(MultiplyAdd { factor: rs::coefficient(row, shard - k), source, sum }),
            }
        }
    }

    fn check(&self, row_len: usize, out: &[&mut [u8]]) {
        assert_eq!(self.code.plain_rows() + out.len(), self.width, "wrong number of shards");
        let overhangs = (self.code.plain_rows()..).map(|shard| self.code.overhang(shard));
        self.code.check_lengths(row_len, out.iter().map(|shard| shard.len()).zip(overhangs));
    }
}
