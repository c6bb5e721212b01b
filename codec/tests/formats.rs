//! The bytes that are stored and sent: against their definitions, published values, and checksums that may never change.

use serde_json::Value;
use tomos_codec::{Code, Codec, Encoder, Layout, Reprojection};

const PIXEL: usize = 32;

fn slices(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

/// All `k + m` shards.
fn shards(codec: Codec, layout: Layout, stripe: &[u8]) -> Vec<Vec<u8>> {
    let code = Code::new(codec, layout);
    let (mut padded, row_len) = (stripe.to_vec(), code.row_len(stripe.len()));
    padded.resize(layout.k() * row_len, 0);
    let plain = if codec.is_systematic() { layout.k() } else { 0 };
    let mut shards: Vec<Vec<u8>> = padded.chunks(row_len).take(plain).map(Vec::from).collect();
    shards.extend((plain..layout.width()).map(|shard| vec![0; code.shard_len(shard, stripe.len())]));
    Encoder::new(codec, layout).encode(&padded, &mut slices(&mut shards[plain..]));
    shards
}

/// Bytes that depend on no library.
fn sample(len: usize) -> Vec<u8> {
    (0..len as u32).map(|i| (i.wrapping_mul(i).wrapping_mul(2_654_435_761) >> 24) as u8).collect()
}

fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

fn hex_strings(list: &Value) -> Vec<Vec<u8>> {
    let bytes = |text: &Value| {
        let digits = text.as_str().unwrap().replace(' ', "");
        (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
    };
    list.as_array().unwrap().iter().map(bytes).collect()
}

fn reed_solomon_vectors() -> Value {
    serde_json::from_str(include_str!("vectors/reed-solomon.json")).unwrap()
}

#[test]
fn the_reed_solomon_matrix_is_the_published_one() {
    let matrix = hex_strings(&reed_solomon_vectors()["matrix_32x20"]);
    let layout = Layout::new(Layout::MAX_K, Layout::MAX_M).unwrap();
    for (row, published) in matrix.iter().enumerate().take(layout.k()) {
        let unit: Vec<u8> = (0..layout.k()).map(|other| u8::from(other == row)).collect();
        assert_eq!(shards(Codec::Rs, layout, &unit)[layout.k()..].concat(), published[..layout.m()]);
    }
}

#[test]
fn reed_solomon_encoding_and_updates_follow_the_published_example() {
    let vectors = reed_solomon_vectors();
    let layout: Layout = vectors["layout"].as_str().unwrap().parse().unwrap();
    let (mut rows, mut updated) = (vec![vec![0; 7]; layout.k()], vec![vec![0; 7]; layout.m()]);
    for state in vectors["four_inserts_then_an_update"].as_array().unwrap() {
        let (data, parity) = (hex_strings(&state["data"]), hex_strings(&state["parity"]));
        assert_eq!(shards(Codec::Rs, layout, &data.concat())[layout.k()..], parity);

        let changed = (0..layout.k()).find(|&row| rows[row] != data[row]).unwrap();
        let difference: Vec<u8> = rows[changed].iter().zip(&data[changed]).map(|(old, new)| old ^ new).collect();
        Encoder::new(Codec::Rs, layout).update(changed, &difference, &mut slices(&mut updated));
        assert_eq!(updated, parity);
        rows = data;
    }
}

fn stored_bytes(codec: Codec, layout: Layout, stripe_len: usize) -> f64 {
    (0..layout.width()).map(|shard| Code::new(codec, layout).shard_len(shard, stripe_len) as f64).sum()
}

#[test]
fn the_mojette_overhead_is_the_published_one() {
    const PUBLISHED_PIXEL: usize = 8;
    let table: Value = serde_json::from_str(include_str!("vectors/mojette-overhead.json")).unwrap();
    for layout in ["2+1", "4+2", "8+4"] {
        for codec in [Codec::Mojette, Codec::MojetteDispersed] {
            for (column, stripe_bytes) in table["stripe_bytes"].as_array().unwrap().iter().enumerate() {
                // The same grid, in our wider pixels.
                let len = stripe_bytes.as_u64().unwrap() as usize / PUBLISHED_PIXEL * PIXEL;
                let ratio = stored_bytes(codec, layout.parse().unwrap(), len) / len as f64;
                let published = table[layout][codec.to_string()][column].as_f64().unwrap();
                assert!((ratio - published).abs() <= 0.01, "{codec} {layout} on {stripe_bytes} bytes: {ratio}");
            }
        }
    }
}

#[test]
fn mojette_stores_within_half_a_percent_of_reed_solomon_on_rows_of_32_kib() {
    for layout in ["2+1", "4+2", "6+3", "8+4", "10+4", "16+4"].map(|text| text.parse::<Layout>().unwrap()) {
        let len = layout.k() * (32 << 10);
        assert!(stored_bytes(Codec::Mojette, layout, len) <= 1.005 * stored_bytes(Codec::Rs, layout, len), "{layout}");
    }
}

#[test]
fn a_projection_is_the_xor_of_the_shifted_rows() {
    let directions = std::iter::once(0).chain((1..).flat_map(|size: isize| [size, -size]));
    for (k, m) in (1..=Layout::MAX_K).flat_map(|k| [1, 2, 3, 8].map(|m| (k, m))) {
        for row_len in [1, 21, 150].map(|pixels| pixels * PIXEL) {
            let (layout, stripe) = (Layout::new(k, m).unwrap(), sample(k * row_len));
            let dispersed = shards(Codec::MojetteDispersed, layout, &stripe);
            assert!(shards(Codec::Mojette, layout, &stripe)[k..] == dispersed[..m]);
            for (projection, p) in dispersed.iter().zip(directions.clone()) {
                let mut bins = vec![0; row_len + (k - 1) * p.unsigned_abs() * PIXEL];
                for (l, row) in stripe.chunks(row_len).enumerate() {
                    let shift = p.unsigned_abs() * if p >= 0 { l } else { k - 1 - l };
                    bins[shift * PIXEL..].iter_mut().zip(row).for_each(|(bin, byte)| *bin ^= byte);
                }
                assert!(*projection == bins, "{layout}, direction {p}");
            }
        }
    }
}

/// A failure here means that stored shards would be misread, or that servers of two versions would repair wrongly.
#[test]
fn shards_and_running_sums_never_change() {
    let golden = [
        (Codec::Mojette, "4+2", [0x32d0e91dbeb54107, 0xd1136b164f417b56]),
        (Codec::Mojette, "16+8", [0xcc355e8820824bb3, 0xcdae1eec0405fbfe]),
        (Codec::MojetteDispersed, "4+2", [0x543b22fbadd73089, 0xf6ff26f73d27ba7b]),
        (Codec::MojetteDispersed, "16+8", [0x4de39bcef3a594a1, 0x0ec8a226bad51d1f]),
        (Codec::Rs, "4+2", [0x06325d906b495eec, 0xfe465308df9fccec]),
        (Codec::Rs, "16+8", [0xfe4ea58897872b12, 0xaf7dd11bd2b1dba6]),
    ];
    for (codec, layout, checksums) in golden {
        let (layout, stripe): (Layout, _) = (layout.parse().unwrap(), sample(10_001));
        let shards = shards(codec, layout, &stripe);
        let survivors: Vec<usize> = (layout.m()..layout.width()).collect();
        let plan = Reprojection::new(Code::new(codec, layout), &survivors, 1).unwrap();
        let (mut sum, mut sums) = (vec![0; plan.sum_len(stripe.len())], Vec::new());
        for survivor in survivors {
            plan.contribute(survivor, &shards[survivor], stripe.len(), &mut sum);
            sums.extend(&sum);
        }
        assert_eq!([fnv1a(&shards.concat()), fnv1a(&sums)], checksums, "{codec} {layout}");
    }
}
