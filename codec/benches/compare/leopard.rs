//! The reed-solomon-simd crate as a contestant. Its interface copies the shards in, and plans on every decoding.

use std::cell::RefCell;
use std::hint::black_box;
use std::rc::Rc;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use tomos_codec::Layout;
use tomos_codec::bench::{Operation, Task, random_stripe};

/// The crate has no re-projection, and so no tasks for it.
pub(crate) fn tasks(layout: Layout, stripe_len: usize, operation: Operation) -> Vec<Task<'static>> {
    let (k, m) = (layout.k(), layout.m());
    let row_len = stripe_len.div_ceil(k).next_multiple_of(2);
    let mut shards: Vec<Vec<u8>> = random_stripe(k * row_len).slices()[0].chunks(row_len).map(Vec::from).collect();
    let mut encoder = ReedSolomonEncoder::new(k, m, row_len).unwrap();
    match operation {
        Operation::Reproject => Vec::new(),
        Operation::Encode => vec![Box::new(move || {
            shards.iter().for_each(|row| encoder.add_original_shard(row).unwrap());
            black_box(encoder.encode().unwrap());
        })],
        Operation::Decode(_) => {
            shards.extend(reed_solomon_simd::encode(k, m, &shards).unwrap());
            let shared = Rc::new((shards, RefCell::new(ReedSolomonDecoder::new(k, m, row_len).unwrap())));
            let decoding = |have: Vec<usize>| {
                let shared = Rc::clone(&shared);
                assert!(decode(&mut shared.1.borrow_mut(), &shared.0, &have, true));
                Box::new(move || _ = decode(&mut shared.1.borrow_mut(), &shared.0, &have, false)) as Task
            };
            // Its time hardly depends on the pattern, and is long, so a few patterns do.
            operation.patterns(layout).into_iter().take(2).map(decoding).collect()
        }
    }
}

/// Whether the rows were checked and are right.
fn decode(decoder: &mut ReedSolomonDecoder, shards: &[Vec<u8>], have: &[usize], check: bool) -> bool {
    for &shard in have {
        match shard.checked_sub(have.len()) {
            None => decoder.add_original_shard(shard, &shards[shard]).unwrap(),
            Some(parity) => decoder.add_recovery_shard(parity, &shards[shard]).unwrap(),
        }
    }
    let result = black_box(decoder.decode().unwrap());
    check && result.restored_original_iter().all(|(row, bytes)| bytes == shards[row])
}
