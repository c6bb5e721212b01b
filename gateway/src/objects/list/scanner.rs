//! Reading a range of the catalog entry by entry, with cheap skips.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::catalog::{Catalog, KeyRange};
use crate::objects::Result;

/// How many entries to fetch after a skip, when the next may well lead to another skip.
const STEP_AFTER_SKIP: usize = 2;
const MAX_STEP: usize = 1024;

pub(super) struct Scanner<'a> {
    catalog: &'a Catalog,
    /// What has not been taken or skipped. The buffer holds its first entries.
    range: KeyRange,
    buffer: VecDeque<(Vec<u8>, Bytes)>,
    /// Whether the buffer reaches the end of the range.
    exhausted: bool,
    step: usize,
}

impl<'a> Scanner<'a> {
    /// `expected` sizes the first fetch.
    pub(super) fn new(catalog: &'a Catalog, range: KeyRange, expected: usize) -> Self {
        Scanner { catalog, range, buffer: VecDeque::new(), exhausted: false, step: expected.clamp(1, MAX_STEP) }
    }

    /// Makes the next entry available, and says whether that took a fetch.
    pub(super) async fn fill(&mut self) -> Result<bool> {
        if !self.buffer.is_empty() || self.exhausted {
            return Ok(false);
        }
        self.buffer = self.catalog.scan(&self.range, self.step).await?.into();
        self.exhausted = self.buffer.len() < self.step;
        self.step = (self.step * 4).min(MAX_STEP);
        Ok(true)
    }

    /// After [`Scanner::fill`], the next entry's key.
    pub(super) fn peek(&self) -> Option<&[u8]> {
        self.buffer.front().map(|(key, _)| &key[..])
    }

    pub(super) fn take(&mut self) -> Option<Bytes> {
        let (mut key, value) = self.buffer.pop_front()?;
        key.push(0);
        self.range.start = key;
        Some(value)
    }

    /// Skips every key below `start`.
    pub(super) fn skip_to(&mut self, start: Vec<u8>) {
        while self.buffer.pop_front_if(|(key, _)| *key < start).is_some() {}
        if self.buffer.is_empty() {
            self.step = STEP_AFTER_SKIP;
        }
        self.range.start = start.max(std::mem::take(&mut self.range.start));
    }

    /// Drops what was fetched ahead, so that later entries are read afresh.
    pub(super) fn refresh(&mut self) {
        self.step = self.buffer.len().clamp(STEP_AFTER_SKIP, self.step.max(STEP_AFTER_SKIP));
        self.buffer.clear();
        self.exhausted = false;
    }
}
