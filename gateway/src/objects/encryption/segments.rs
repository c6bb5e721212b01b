//! The format of an encrypted blob: AES-256-GCM over segments, so that a range needs only the segments it touches.
//!
//! A segment is 16 KiB of content (the last may be shorter) and a tag. Its nonce is its index, which is safe because
//! no two blobs have the same key. The catalog holds the content's length, so a truncated blob cannot pass for whole.

use std::ops::Range;

use bytes::Bytes;
use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};

use crate::objects::{ObjectError, Result};
use crate::sealing::aes_key;

const SEGMENT: u64 = 16 * 1024;
const TAG: u64 = 16;

pub(in crate::objects) type DataKey = [u8; 32];

/// The length of the blob that holds `size` bytes of content.
pub(in crate::objects) fn stored_len(size: u64) -> u64 {
    size + size.div_ceil(SEGMENT) * TAG
}

fn nonce(index: u64) -> Nonce {
    let mut bytes = [0; NONCE_LEN];
    bytes[4..].copy_from_slice(&index.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

pub(in crate::objects) struct Encryptor {
    key: LessSafeKey,
    index: u64,
    segment: Vec<u8>,
}

impl Encryptor {
    pub(in crate::objects) fn new(key: &DataKey) -> Self {
        Encryptor { key: aes_key(key), index: 0, segment: Vec::new() }
    }

    /// Takes content from the front of `input`, and returns a sealed segment if that filled one.
    pub(in crate::objects) fn push(&mut self, input: &mut &[u8]) -> Option<Vec<u8>> {
        let (taken, rest) = input.split_at(input.len().min(SEGMENT as usize - self.segment.len()));
        *input = rest;
        self.segment.reserve(taken.len() + TAG as usize);
        self.segment.extend_from_slice(taken);
        if self.segment.len() == SEGMENT as usize { self.flush() } else { None }
    }

    /// Seals whatever content is waiting.
    pub(in crate::objects) fn flush(&mut self) -> Option<Vec<u8>> {
        let mut segment = Some(std::mem::take(&mut self.segment)).filter(|segment| !segment.is_empty())?;
        self.key
            .seal_in_place_append_tag(nonce(self.index), Aad::empty(), &mut segment)
            .expect("a segment is far below GCM's size limit");
        self.index += 1;
        Some(segment)
    }
}

/// Turns the stored bytes of [`Decryptor::stored_range`] into one range of the content.
pub(in crate::objects) struct Decryptor {
    key: LessSafeKey,
    size: u64,
    /// The part of the content that is still to come.
    wanted: Range<u64>,
    partial: Vec<u8>,
}

impl Decryptor {
    pub(in crate::objects) fn new(key: &DataKey, size: u64, wanted: Range<u64>) -> Self {
        Decryptor { key: aes_key(key), size, wanted, partial: Vec::new() }
    }

    pub(in crate::objects) fn stored_range(&self) -> Range<u64> {
        let end = self.wanted.end.next_multiple_of(SEGMENT).min(self.size);
        stored_len(self.wanted.start / SEGMENT * SEGMENT)..stored_len(end)
    }

    /// The wanted content of every segment that `stored` completes.
    pub(in crate::objects) fn push(&mut self, mut stored: &[u8]) -> Result<Bytes> {
        let mut content = Vec::with_capacity(self.partial.len() + stored.len());
        while !stored.is_empty() && !self.wanted.is_empty() {
            let index = self.wanted.start / SEGMENT;
            let start = index * SEGMENT;
            let len = (SEGMENT.min(self.size - start) + TAG) as usize;
            let (taken, rest) = stored.split_at(stored.len().min(len - self.partial.len()));
            self.partial.extend_from_slice(taken);
            stored = rest;
            if self.partial.len() == len {
                let opened = self.key.open_in_place(nonce(index), Aad::empty(), &mut self.partial);
                let opened = opened.map_err(|_| ObjectError::Undecryptable("it fails authentication".to_owned()))?;
                let end = self.wanted.end.min(start + SEGMENT);
                content.extend_from_slice(&opened[(self.wanted.start - start) as usize..(end - start) as usize]);
                self.wanted.start = end;
                self.partial.clear();
            }
        }
        Ok(content.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encrypt(content: &[u8]) -> Vec<u8> {
        let (mut encryptor, mut input, mut stored) = (Encryptor::new(&[7; 32]), content, Vec::new());
        while !input.is_empty() {
            stored.extend(encryptor.push(&mut input).unwrap_or_default());
        }
        stored.extend(encryptor.flush().unwrap_or_default());
        stored
    }

    #[test]
    fn any_range_decrypts_from_pieces_of_any_size() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in [1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 3 * SEGMENT, 3 * SEGMENT + 9] {
            let content: Vec<u8> = (0..size).map(|_| random.u8(..)).collect();
            let stored = encrypt(&content);
            assert_eq!(stored.len() as u64, stored_len(size));
            for _ in 0..50 {
                let start = random.u64(..size);
                let end = random.u64(start + 1..=size);
                let mut decryptor = Decryptor::new(&[7; 32], size, start..end);
                let range = decryptor.stored_range();
                let pieces = stored[range.start as usize..range.end as usize].chunks(random.usize(100..40_000));
                let read: Vec<Bytes> = pieces.map(|piece| decryptor.push(piece).unwrap()).collect();
                assert_eq!(read.concat(), content[start as usize..end as usize]);
            }
        }
    }

    #[test]
    fn a_segment_in_the_wrong_place_is_refused() {
        let stored = encrypt(&[1; 2 * SEGMENT as usize]);
        let mut decryptor = Decryptor::new(&[7; 32], 2 * SEGMENT, 0..1);
        assert!(decryptor.push(&stored[stored.len() / 2..]).is_err());
    }
}
