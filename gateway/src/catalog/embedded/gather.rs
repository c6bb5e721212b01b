//! Deciding when a group of commits is complete.
//!
//! Writers that were just answered are mostly about to come again. If the group waits a moment for them, they all share
//! one flush. Otherwise two halves take turns, and each waits for the other's flush as well.

use std::time::Duration;

use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, timeout_at};

/// A group waits as long as the last took to commit, up to this. The timer rounds that up to a millisecond.
const LONGEST_WAIT: Duration = Duration::from_millis(3);
/// Fewer writers than this are not waited for.
const CROWD: usize = 8;
/// A wait in vain costs about four times what a good one saves. Groups wait only while the balance is above zero, and
/// each that does not adds one to it.
const FOR_GOOD_WAIT: i32 = 4;
const FOR_VAIN_WAIT: i32 = -16;
const HIGHEST_BALANCE: i32 = 64;
/// How often other tasks that are ready may run before a group is closed, for as long as they add to it.
const TURNS: usize = 3;

pub(super) struct Gatherer {
    /// The largest group.
    most: usize,
    /// How many writers the next group waits for, and until when.
    expected: usize,
    until: Instant,
    /// How well waiting has paid lately.
    balance: i32,
}

impl Gatherer {
    pub(super) fn new(most: usize) -> Self {
        Gatherer { most, expected: 0, until: Instant::now(), balance: HIGHEST_BALANCE }
    }

    /// Says how many writers were answered or waiting when a commit ended, and how long that took.
    pub(super) fn committed(&mut self, writers: usize, took: Duration) {
        (self.expected, self.until) = (writers.min(self.most), Instant::now() + took.min(LONGEST_WAIT));
    }

    /// Fills an empty group. It stays empty once every sender is gone.
    pub(super) async fn gather<T>(&mut self, queue: &mut Receiver<T>, group: &mut Vec<T>) {
        queue.recv_many(group, self.most).await;
        if self.balance <= 0 {
            self.balance += 1;
        } else if self.expected >= CROWD && Instant::now() < self.until {
            while group.len() < self.expected {
                let room = self.most - group.len();
                if !timeout_at(self.until, queue.recv_many(group, room)).await.is_ok_and(|count| count > 0) {
                    break;
                }
            }
            let outcome = if group.len() < self.expected { FOR_VAIN_WAIT } else { FOR_GOOD_WAIT };
            self.balance = HIGHEST_BALANCE.min(self.balance + outcome);
        }
        // One flush of the drives wakes many uploads at once. Without this, the first would take a flush to itself.
        for _ in 0..TURNS {
            tokio::task::yield_now().await;
            let before = group.len();
            group.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(self.most - before));
            if group.len() == before {
                break;
            }
        }
    }
}
