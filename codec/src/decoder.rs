//! Getting the rows of a stripe back from any `k` of its shards.

use crate::kernel::Kernel;
use crate::mojette::Peeling;
use crate::rs::Inverse;
use crate::{Code, Codec, Error};

/// The plan for one pattern of lost shards. It serves any number of stripes, of any lengths.
#[derive(Debug)]
pub struct Decoder {
    code: Code,
    have: Vec<usize>,
    lost: Vec<usize>,
    plan: Plan,
    pub(crate) kernel: Kernel,
}

#[derive(Debug)]
enum Plan {
    Mojette(Peeling),
    Rs(Inverse),
}

impl Decoder {
    /// Plans to decode from the shards `have`: exactly `k` distinct numbers, ascending.
    pub fn new(code: Code, have: &[usize]) -> Result<Decoder, Error> {
        let lost = code.lost_rows(have)?;
        let plan = match code.codec() {
            Codec::Rs => Plan::Rs(Inverse::new(have, &lost)),
            Codec::Mojette | Codec::MojetteDispersed => Plan::Mojette(Peeling::new(code, have, &lost)),
        };
        Ok(Decoder { code, have: have.to_vec(), lost, plan, kernel: Kernel::best() })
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
        assert!(shards.len() == self.have.len() && rows.len() == self.lost.len(), "wrong number of shards or rows");
        let Some(row_len) = rows.first().map(|row| row.len()) else { return };
        assert!(rows.iter().all(|row| row.len() == row_len), "the rows differ in length");
        self.code.check_lengths(row_len, self.have.iter().copied().zip(shards.iter().map(|shard| shard.len())));
        match &self.plan {
            Plan::Mojette(peeling) => peeling.decode(self.kernel, shards, rows),
            Plan::Rs(inverse) => inverse.decode(self.kernel, shards, rows),
        }
    }
}
