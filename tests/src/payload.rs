//! Object contents that a test can make again from a seed, and compare without printing megabytes.

/// `len` random bytes, the same for the same seed.
pub fn payload(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Panics with the place of the first difference.
#[track_caller]
pub fn assert_same_bytes(what: &str, actual: &[u8], expected: &[u8]) {
    if actual != expected {
        let same = actual.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{what}: got {} bytes, expected {}, and they differ from byte {same}", actual.len(), expected.len());
    }
}
