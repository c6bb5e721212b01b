//! Getting the rows of a stripe back from any `k` of its shards.

use crate::kernel::Kernel;
use crate::mojette::Peeler;
use crate::rs::Inverse;
use crate::{Code, Codec, Error};

/// The plan for one pattern of lost shards. It serves any number of stripes, of any lengths.
#[derive(Debug)]
pub struct Decoder {
    code: Code,
    /// How much longer than a row each shard at hand is.
    overhangs: Vec<usize>,
    lost: Vec<usize>,
    plan: Plan,
    pub(crate) kernel: Kernel,
}

#[derive(Debug)]
enum Plan {
    Mojette(Box<Peeler>),
    Rs(Inverse),
}

impl Decoder {
    /// Plans to decode from the shards `have`: exactly `k` distinct numbers, ascending.
    pub fn new(code: Code, have: &[usize]) -> Result<Decoder, Error> {
        let lost = code.lost_rows(have)?;
        let overhangs = have.iter().map(|&shard| code.overhang(shard)).collect();
        let plan = match code.codec() {
            Codec::Rs => Plan::Rs(Inverse::new(have, &lost)),
            Codec::Mojette | Codec::MojetteDispersed => Plan::Mojette(Box::new(Peeler::new(code, have, &lost))),
        };
        Ok(Decoder { code, overhangs, lost, plan, kernel: Kernel::best() })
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
        assert!(shards.len() == self.code.k() && rows.len() == self.lost.len(), "wrong number of shards or rows");
        let Some(row_len) = rows.first().map(|row| row.len()) else { return };
        assert!(rows.iter().all(|row| row.len() == row_len), "the rows differ in length");
        self.code.check_lengths(row_len, shards.iter().map(|shard| shard.len()).zip(self.overhangs.iter().copied()));
        match &mut self.plan {
            _ if row_len == 0 => {}
            Plan::Mojette(peeler) => peeler.decode(self.kernel, shards, rows),
            Plan::Rs(inverse) => inverse.decode(self.kernel, shards, rows),
        }
    }
}
