//! The bytes of the benchmark's objects. They follow from an object's number, so checking a read stores nothing.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use ring::digest::{SHA256, digest};

/// A prime, so that bytes from the wrong chunk or stripe differ from the right ones.
const POOL_LEN: u64 = 4_194_301;
/// How far apart in the pool consecutive objects start.
const STRIDE: u64 = 1_000_003;

/// Kept objects are checked against these bytes by later runs, so they must not depend on a library's generator.
static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = Vec::new();
    for block in 0..POOL_LEN.div_ceil(32) {
        pool.extend_from_slice(digest(&SHA256, &block.to_le_bytes()).as_ref());
    }
    pool
});

/// Some bytes of one object, as pieces of the pool.
#[derive(Clone)]
pub(super) struct Content {
    at: u64,
    left: u64,
}

impl Content {
    pub(super) fn of(object: u64, range: Range<u64>) -> Self {
        // The first caller pays for the pool here, before its request is timed.
        LazyLock::force(&POOL);
        Content { at: (object % POOL_LEN * STRIDE + range.start) % POOL_LEN, left: range.end - range.start }
    }

    /// How many bytes are still to come.
    pub(super) fn left(&self) -> u64 {
        self.left
    }

    /// Whether `bytes` come next. If so, it moves past them.
    pub(super) fn accept(&mut self, mut bytes: &[u8]) -> bool {
        while let Some(piece) = self.piece(bytes.len() as u64) {
            let Some(rest) = bytes.strip_prefix(piece) else { return false };
            bytes = rest;
        }
        bytes.is_empty()
    }

    fn piece(&mut self, most: u64) -> Option<&'static [u8]> {
        let len = most.min(self.left).min(POOL_LEN - self.at);
        let piece = &POOL[self.at as usize..][..len as usize];
        (self.at, self.left) = ((self.at + len) % POOL_LEN, self.left - len);
        (len > 0).then_some(piece)
    }
}

impl Iterator for Content {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        self.piece(u64::MAX).map(Bytes::from_static)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_bytes_of_the_right_object_are_accepted() {
        let whole = Content::of(7, 0..9 << 20).collect::<Vec<_>>().concat();
        let mut tail = Content::of(7, 100..9 << 20);
        assert!(whole[100..].chunks(70_001).all(|piece| tail.accept(piece)));
        assert_eq!(tail.left(), 0);
        assert!(!tail.accept(b"x"));
        assert!(!Content::of(8, 0..64).accept(&whole[..64]));
        assert!(!Content::of(7, 0..64).accept(&whole[4 << 20..][..64]));
    }
}
