//! The index from chunk to record: a table of recent changes in memory over a few sorted runs on disk.
//!
//! Chunk ids hash to random positions, which would make a B-tree rewrite a page for every shard. Runs are written
//! in order, and can always be made again from the segments.

mod entry;
mod filter;
mod run;

use std::io;
use std::iter::Peekable;
use std::sync::Arc;

pub(crate) use entry::{Entry, State};
pub(super) use run::{Run, RunInfo};

/// Runs below this many entries are always merged, since rewriting them costs next to nothing.
const SMALL_RUN: u64 = if cfg!(test) { 16 } else { 4096 };
/// A run is merged with the newer ones unless it is this many times their size.
const GROWTH: u64 = 8;

pub(super) type Entries<'a> = Box<dyn Iterator<Item = io::Result<Entry>> + 'a>;

/// The entries of all sources in order. Where several name one chunk, the last source wins.
pub(super) fn merged<'a>(sources: Vec<Entries<'a>>) -> impl Iterator<Item = io::Result<Entry>> + 'a {
    let mut sources: Vec<Peekable<_>> = sources.into_iter().map(Iterator::peekable).collect();
    std::iter::from_fn(move || {
        // An error sorts as `None`, so it comes out before anything that it might have hidden.
        let id = |entry: &io::Result<Entry>| entry.as_ref().ok().map(Entry::id);
        let least = sources.iter_mut().filter_map(|source| source.peek().map(id)).min()?;
        sources.iter_mut().filter_map(|source| source.next_if(|entry| id(entry) == least)).reduce(|_, newer| newer)
    })
}

/// Whether a merge that takes in the oldest run may leave an entry out, since there is then nothing for it to hide.
pub(super) fn is_tombstone(entry: &io::Result<Entry>) -> bool {
    entry.as_ref().is_ok_and(|entry| entry.state == State::Deleted)
}

/// The entries of each run from a position on.
pub(super) fn sources(runs: &[Arc<Run>], position: u64) -> io::Result<Vec<Entries<'_>>> {
    runs.iter().map(|run| Ok(Box::new(run.entries_from(position)?) as Entries)).collect()
}

/// The first of the newest runs that are worth merging into one.
pub(super) fn due_for_merge(runs: &[Arc<Run>]) -> Option<usize> {
    let mut first = runs.len().checked_sub(1)?;
    let mut newer = runs[first].info.entries;
    while first > 0 && runs[first - 1].info.entries < SMALL_RUN.max(newer * GROWTH) {
        first -= 1;
        newer += runs[first].info.entries;
    }
    (first + 1 < runs.len()).then_some(first)
}
