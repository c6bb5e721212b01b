//! Getting one shard from `k` others, each of which is filtered where it is stored.

use crate::kernel::{self, PIXEL};
use crate::mojette::Quotient;
use crate::{Code, Codec, Error, rs};

/// The plan for one set of survivors and one target. It depends on nothing but its arguments.
#[derive(Debug)]
pub struct Reprojection {
    code: Code,
    survivors: Vec<usize>,
    target: usize,
    filters: Filters,
}

#[derive(Debug)]
enum Filters {
    Mojette(Quotient),
    Rs(Vec<u8>),
}

impl Reprojection {
    /// Plans to compute `target`, which need never have existed, from `survivors`: `k` distinct numbers, ascending.
    pub fn new(code: Code, survivors: &[usize], target: usize) -> Result<Reprojection, Error> {
        let lost = code.lost_rows(survivors)?;
        if !code.has_shard(target) || survivors.contains(&target) {
            return Err(Error::Target(target));
        }
        let filters = match code.codec() {
            Codec::Rs => Filters::Rs(rs::reprojection_factors(survivors, &lost, target)),
            _ => Filters::Mojette(Quotient::new(code, survivors, &lost, target)),
        };
        Ok(Reprojection { code, survivors: survivors.to_vec(), target, filters })
    }

    /// The length of the running sum for one stripe.
    pub fn sum_len(&self, stripe_len: usize) -> usize {
        let target_len = self.code.shard_len(self.target, stripe_len);
        match &self.filters {
            Filters::Mojette(quotient) if stripe_len > 0 => target_len + quotient.denominator.degree() * PIXEL,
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
        match &self.filters {
            Filters::Rs(factors) => kernel::multiply_add(sum, factors[index], shard),
            Filters::Mojette(quotient) => {
                for exponent in quotient.numerators[index].exponents() {
                    let (to, from) = (exponent.saturating_sub(quotient.delay), quotient.delay.saturating_sub(exponent));
                    if let (Some(sum), Some(shard)) = (sum.get_mut(to * PIXEL..), shard.get(from * PIXEL..)) {
                        kernel::xor(sum, shard);
                    }
                }
            }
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
        if let Filters::Mojette(quotient) = &self.filters {
            let taps: Vec<usize> = quotient.denominator.exponents().skip(1).collect();
            for at in (0..sum.len()).step_by(PIXEL) {
                let (done, rest) = sum.split_at_mut(at);
                for from in taps.iter().filter_map(|tap| at.checked_sub(tap * PIXEL)) {
                    kernel::xor(&mut rest[..PIXEL], &done[from..]);
                }
            }
        }
        let (quotient, remainder) = sum.split_at(target.len());
        target.copy_from_slice(quotient);
        if remainder.iter().all(|&byte| byte == 0) { Ok(()) } else { Err(Error::Remainder) }
    }
}
