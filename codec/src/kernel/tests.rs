//! Every kernel that this processor has gives the portable kernel's bytes, at any length and alignment.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;

use super::{Kernel, PIXEL};
use crate::rs::{MultiplyAdd, field};
use crate::{Code, Codec, Decoder, Encoder, Layout, Reprojection};

#[derive(Clone, Debug)]
struct Trial {
    codec: Codec,
    layout: Layout,
    stripe_len: usize,
    have: Vec<usize>,
    seed: u64,
}

fn trials() -> impl Strategy<Value = Trial> {
    // Small layouts have loops of their own, so they are drawn more often than their number would have it.
    let layouts =
        prop_oneof![(1..=16usize, 0..=8usize), (2..=8usize, 2..=4usize), select(&[(4, 2), (6, 3), (8, 4)][..])];
    (select(&Codec::ALL[..]), layouts, prop_oneof![0..1100usize, 0..9000usize]).prop_flat_map(|(codec, (k, m), row)| {
        let have = prop_oneof![subsequence((0..k + m).collect::<Vec<_>>(), k), Just((m..k + m).collect())];
        let layout = Layout::new(k, m).unwrap();
        (have, 0..k, any::<u64>()).prop_map(move |(have, extra, seed)| Trial {
            codec,
            layout,
            stripe_len: k * row + extra,
            have,
            seed,
        })
    })
}

/// Random bytes at a random alignment, between random bytes that must stay as they are.
#[derive(PartialEq)]
struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    fn new(len: usize, rng: &mut fastrand::Rng) -> Buffer {
        let start = rng.usize(..2 * PIXEL);
        let mut bytes = vec![0; start + len + PIXEL];
        rng.fill(&mut bytes);
        Buffer { bytes, start }
    }

    fn slice(&mut self) -> &mut [u8] {
        let end = self.bytes.len() - PIXEL;
        &mut self.bytes[self.start..end]
    }
}

fn slices(buffers: &mut [Buffer]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Buffer::slice).collect()
}

/// All that every operation writes. The shards are random, since kernels must agree even on input that is corrupt.
fn outputs(trial: &Trial, kernel: Kernel) -> Vec<Buffer> {
    let Trial { codec, layout, stripe_len: len, ref have, seed } = *trial;
    let (code, rng) = (Code::new(codec, layout), &mut fastrand::Rng::with_seed(seed));
    let row_len = code.row_len(len);

    let mut encoder = Encoder::new(codec, layout);
    encoder.kernel = kernel;
    let mut computed: Vec<_> =
        (code.plain_rows()..layout.width()).map(|n| Buffer::new(code.shard_len(n, len), rng)).collect();
    encoder.encode(Buffer::new(code.k() * row_len, rng).slice(), &mut slices(&mut computed));
    encoder.update(rng.usize(..code.k()), Buffer::new(row_len, rng).slice(), &mut slices(&mut computed));

    let mut shards: Vec<_> = have.iter().map(|&n| Buffer::new(code.shard_len(n, len), rng)).collect();
    let shards: Vec<&[u8]> = shards.iter_mut().map(|shard| &*shard.slice()).collect();
    let mut decoder = Decoder::new(code, have).unwrap();
    decoder.kernel = kernel;
    let mut rows: Vec<_> = decoder.lost_rows().iter().map(|_| Buffer::new(row_len, rng)).collect();
    decoder.decode(&shards, &mut slices(&mut rows));

    let absent: Vec<usize> = (0..code.k() + Layout::MAX_M).filter(|n| !have.contains(n)).collect();
    let target = rng.choice(absent).unwrap();
    let mut plan = Reprojection::new(code, have, target).unwrap();
    plan.kernel = kernel;
    let (mut sum, mut rebuilt) = (Buffer::new(plan.sum_len(len), rng), Buffer::new(code.shard_len(target, len), rng));
    have.iter().zip(shards).for_each(|(&n, shard)| plan.contribute(n, shard, len, sum.slice()));
    // The remainder is left in the sum, and compared there.
    _ = plan.finish(sum.slice(), len, rebuilt.slice());

    computed.into_iter().chain(rows).chain([sum, rebuilt]).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_kernel_gives_the_portable_bytes(trial in trials()) {
        let expected = outputs(&trial, Kernel::Portable);
        for kernel in Kernel::available() {
            prop_assert!(outputs(&trial, kernel) == expected, "{}", kernel.name());
        }
    }
}

#[test]
fn every_kernel_multiplies_every_pair_of_elements() {
    let source: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::available() {
        println!("testing the {} kernel", kernel.name());
        for factor in 0..=255 {
            let mut sum = [0; 256];
            kernel.run(MultiplyAdd { factor, source: &source, sum: &mut sum });
            assert!(source.iter().zip(sum).all(|(&byte, product)| product == field::multiply(factor, byte)));
        }
    }
}
