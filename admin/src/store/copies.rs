//! Copies of the catalog on the drives: the second line of defence, which does not depend on the journal or the
//! database being right.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use tomos_chunkstore::map::Role;
use tomos_chunkstore::{CatalogCopy, ServerId};

use super::{NodeError, Store, active_servers, unix_now};
use crate::status::Severity;

const CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// In seconds, as are all times here.
const RETRY_AFTER: u64 = 600;
/// A catalog that has changed is copied again after one second for each KiB of it, but not sooner than this, nor later
/// than a day.
const SHORTEST_INTERVAL: u64 = 60;
const DAY: u64 = 86_400;
/// The first copy of each of so many days is kept, and the two newest.
const DAYS_KEPT: u64 = 3;

/// The times of the copies that stay, of those at `times`.
fn kept(times: &BTreeSet<u64>, now: u64) -> BTreeSet<u64> {
    let days = (now / DAY + 1).saturating_sub(DAYS_KEPT)..=now / DAY;
    let firsts = days.filter_map(|day| times.range(day * DAY..(day + 1) * DAY).next());
    firsts.chain(times.iter().rev().take(2)).copied().collect()
}

impl Store {
    /// The servers for a copy: one more than the loss that breaks the journal, spread over zones, and other ones from
    /// day to day.
    fn holders_for_copy(&self, time: u64) -> Vec<ServerId> {
        let map = self.map();
        let takes_it = |id| map.member(id).is_some_and(|it| it.role == Role::Active) && self.cluster().is_writable(id);
        let mut willing: Vec<_> = map.members.iter().filter(|member| takes_it(member.id)).collect();
        fastrand::Rng::with_seed(time / DAY).shuffle(&mut willing);
        let mut in_zone = BTreeMap::<&str, usize>::new();
        let turns = willing.iter().map(|it| (*in_zone.entry(&it.zone).and_modify(|n| *n += 1).or_default(), it.id));
        let mut turns: Vec<_> = turns.collect();
        turns.sort_by_key(|&(turn, _)| turn);
        let parity = self.policy().journal_layout(active_servers(&map)).m();
        turns.into_iter().take(parity + 2).map(|(_, server)| server).collect()
    }

    /// Writes a copy now, and removes those that it makes needless.
    pub(crate) async fn copy_catalog(&self) -> Result<(CatalogCopy, Vec<ServerId>), NodeError> {
        let (_copying, cluster) = (self.copying.lock().await, self.cluster());
        let reading = super::authority::read(self, &mut Default::default()).await?;
        if reading.suspended || reading.behind {
            let why = "this catalog may be older than the copies on the drives; run `tomos gc --confirm-catalog` first";
            return Err(NodeError::Refused(why.into()));
        }
        self.catalog().check_current().await?;
        let older = cluster.catalog_copies().await;
        let time = older.keys().map(|copy| copy.time + 1).fold(unix_now(), u64::max);
        let (servers, mut len) = (self.holders_for_copy(time), 0);
        let export = self.catalog().export().inspect_ok(|bytes| len += bytes.len() as u64);
        let written = cluster.write_catalog_copy(time, servers.clone(), export.map_err(|it| it.to_string()).boxed());
        let holders = written.await.map_err(|why| NodeError::Unavailable(format!("cannot copy the catalog: {why}")))?;
        // Older copies go only once most of the chosen servers have the new one.
        if holders.len() * 2 > servers.len() {
            let kept = kept(&older.keys().map(|copy| copy.time).chain([time]).collect(), time);
            for (copy, servers) in older.iter().filter(|(copy, _)| !kept.contains(&copy.time)) {
                for &server in servers {
                    // One that stays is removed with the next copy.
                    let _ = cluster.remove_catalog_copy(server, copy.time, reading.authority).await;
                }
            }
        }
        Ok((CatalogCopy { time, len }, holders))
    }

    /// Writes copies while this process runs the workers, until it is dropped.
    pub(super) async fn keep_copying(&self) {
        // The newest copy, and the counts of commits and edits when this process took it.
        let (mut newest, mut copied, mut not_before) = (None::<CatalogCopy>, None, 0);
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let Ok(totals) = self.blobs.totals().await else { continue };
            let Ok(edits) = self.catalog().edits().await else { continue };
            let (now, state) = (unix_now(), Some((totals.commits, edits)));
            if self.right_to_delete().is_none() || (now < not_before && not_before - now <= RETRY_AFTER) {
                continue;
            }
            if newest.is_none() {
                newest = self.cluster().catalog_copies().await.into_keys().next_back();
            }
            let interval = |len: u64| if copied == state { DAY } else { (len >> 10).clamp(SHORTEST_INTERVAL, DAY) };
            if newest.is_some_and(|copy| now.abs_diff(copy.time) < interval(copy.len)) {
                continue;
            }
            match self.copy_catalog().await {
                Ok((copy, _)) => (newest, copied) = (Some(CatalogCopy { time: now, ..copy }), state),
                Err(error) => {
                    self.events.record(Severity::Warning, format!("The catalog was not copied to the drives: {error}"));
                    not_before = now + RETRY_AFTER;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_newest_copies_stay_and_the_first_of_each_of_three_days() {
        let times =
            [6 * DAY, 8 * DAY + 5, 8 * DAY + 9, 9 * DAY + 1, 10 * DAY + 1, 10 * DAY + 2, 10 * DAY + 3, 10 * DAY + 4];
        let expected = [8 * DAY + 5, 9 * DAY + 1, 10 * DAY + 1, 10 * DAY + 3, 10 * DAY + 4];
        assert_eq!(kept(&times.into(), 10 * DAY + 4), expected.into());
        assert_eq!(kept(&[1, 2, 30 * DAY].into(), 30 * DAY), [2, 30 * DAY].into());
    }
}
