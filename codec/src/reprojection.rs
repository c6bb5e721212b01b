//! Getting one shard from `k` others, each of which is filtered where it is stored.

use crate::kernel::Kernel;
use crate::mojette::Filters;
use crate::rs::{self, MultiplyAdd};
use crate::{Code, Codec, Error};

/// The plan for one set of survivors and one target. It depends on nothing but its arguments.
#[derive(Debug)]
pub struct Reprojection {
    code: Code,
    survivors: Vec<usize>,
    target: usize,
    plan: Plan,
    pub(crate) kernel: Kernel,
}

#[derive(Debug)]
enum Plan {
    Mojette(Filters),
    Rs(Vec<u8>),
}

impl Reprojection {
    /// Plans to compute `target`, which need never have existed, from `survivors`: `k` distinct numbers, ascending.
    pub fn new(code: Code, survivors: &[usize], target: usize) -> Result<Reprojection, Error> {
        let lost = code.lost_rows(survivors)?;
        if !code.has_shard(target) || survivors.contains(&target) {
            return Err(Error::Target(target));
        }
        let plan = match code.codec() {
            Codec::Rs => Plan::Rs(rs::reprojection_factors(survivors, &lost, target)),
            Codec::Mojette | Codec::MojetteDispersed => Plan::Mojette(Filters::new(code, survivors, &lost, target)),
        };
        Ok(Reprojection { code, survivors: survivors.to_vec(), target, plan, kernel: Kernel::best() })
    }

    /// The length of the running sum for one stripe.
    pub fn sum_len(&self, stripe_len: usize) -> usize {
        let target_len = self.code.shard_len(self.target, stripe_len);
        match &self.plan {
            Plan::Mojette(filters) if stripe_len > 0 => target_len + filters.overhang(),
            _ => target_len,
        }
    }

    /// XORs one survivor's part into `sum`, which starts as zeros. Survivors may contribute in any order.
    ///
    /// # Panics
    /// Unless `shard_number` is a survivor, `shard` has its [`Code::shard_len`] and `sum` has [`Self::sum_len`].
    pub fn contribute(&self, shard_number: usize, shard: &[u8], stripe_len: usize, sum: &mut [u8]) {
        let index = self.survivors.binary_search(&shard_number).expect("only survivors contribute");
        assert_eq!(shard.len(), self.code.shard_len(shard_number, stripe_len), "wrong length of shard");
        assert_eq!(sum.len(), self.sum_len(stripe_len), "wrong length of sum");
        match &self.plan {
            Plan::Mojette(filters) => filters.contribute(self.kernel, index, shard, sum),
            Plan::Rs(factors) => self.kernel.run(MultiplyAdd { factor: factors[index], source: shard, sum }),
        }
    }

    /// Overwrites `target` from the sum of all `k` contributions. It may overwrite `sum` too.
    ///
    /// A remainder shows a fault, but not every fault leaves one: check `target` against a checksum.
    ///
    /// # Panics
    /// Unless `sum` has [`Self::sum_len`] and `target` its [`Code::shard_len`].
    pub fn finish(&self, sum: &mut [u8], stripe_len: usize, target: &mut [u8]) -> Result<(), Error> {
        assert_eq!(sum.len(), self.sum_len(stripe_len), "wrong length of sum");
        assert_eq!(target.len(), self.code.shard_len(self.target, stripe_len), "wrong length of target");
        match &self.plan {
            Plan::Mojette(filters) => filters.finish(self.kernel, sum, target),
            Plan::Rs(_) => {
                target.copy_from_slice(sum);
                Ok(())
            }
        }
    }
}
