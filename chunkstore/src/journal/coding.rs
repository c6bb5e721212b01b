//! Cutting a payload into shards and joining them again. The journal always uses Reed-Solomon: its entries are a few
//! hundred bytes, and that code's shards need no padding.

use std::collections::BTreeMap;

use bytes::Bytes;
use tomos_codec::{Code, Codec, Decoder, Encoder, Layout};

/// The layout that keeps `parity` on `width` drives, if there is one.
pub(super) fn layout_on(width: usize, parity: usize) -> Option<Layout> {
    Layout::new(width.checked_sub(parity)?, parity).ok()
}

pub(super) fn shard_len(layout: Layout, len: usize) -> usize {
    len.div_ceil(layout.k())
}

pub(super) fn encode(layout: Layout, payload: &[u8]) -> Vec<Bytes> {
    let row = shard_len(layout, payload.len());
    let mut all = vec![0; row * layout.width()];
    all[..payload.len()].copy_from_slice(payload);
    if row > 0 {
        let (data, parity) = all.split_at_mut(row * layout.k());
        Encoder::new(Codec::Rs, layout).encode(data, &mut parity.chunks_mut(row).collect::<Vec<_>>());
    }
    let all = Bytes::from(all);
    (0..layout.width()).map(|index| all.slice(index * row..(index + 1) * row)).collect()
}

/// The payload of `len` bytes, if `k` of the shards have a possible number and length.
pub(super) fn decode(layout: Layout, len: usize, shards: &BTreeMap<usize, Bytes>) -> Option<Vec<u8>> {
    let row = shard_len(layout, len);
    let fitting = shards.range(..layout.width()).filter(|(_, shard)| shard.len() == row);
    let (have, shards): (Vec<_>, Vec<_>) = fitting.take(layout.k()).map(|(index, shard)| (*index, &shard[..])).unzip();
    if have.len() < layout.k() {
        return None;
    }
    let mut payload = vec![0; row * layout.k()];
    let mut lost = Vec::new();
    for (index, out) in payload.chunks_mut(row.max(1)).enumerate() {
        match have.binary_search(&index) {
            Ok(at) => out.copy_from_slice(shards[at]),
            Err(_) => lost.push(out),
        }
    }
    if !lost.is_empty() {
        Decoder::new(Code::new(Codec::Rs, layout), &have).ok()?.decode(&shards, &mut lost);
    }
    payload.truncate(len);
    Some(payload)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_k_shards_give_the_payload_and_fewer_do_not(
            (k, m) in (1..=16usize, 0..=8usize), payload in prop::collection::vec(any::<u8>(), 0..300), seed: u64
        ) {
            let layout = Layout::new(k, m).unwrap();
            let mut shards: Vec<_> = encode(layout, &payload).into_iter().enumerate().collect();
            fastrand::Rng::with_seed(seed).shuffle(&mut shards);
            let from = |count| decode(layout, payload.len(), &shards[..count].iter().cloned().collect());
            prop_assert_eq!(from(k - 1), None);
            prop_assert_eq!(from(k), Some(payload.clone()));
        }
    }
}
