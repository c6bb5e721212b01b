//! Choosing the drives of a journal, and how much parity they keep.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use tomos_codec::Layout;

use super::roster::Roster;
use super::{Candidate, coding};
use crate::DriveId;
use crate::journal_files::anchor::Set;

/// How many of the drives each zone has, the fullest zone first.
fn per_zone<'a>(drives: impl IntoIterator<Item = &'a Candidate>) -> Vec<usize> {
    let mut zones = BTreeMap::<&str, usize>::new();
    drives.into_iter().for_each(|drive| *zones.entry(&drive.zone).or_default() += 1);
    let mut counts: Vec<_> = zones.into_values().collect();
    counts.sort_unstable_by_key(|&count| Reverse(count));
    counts
}

/// How many zones, whichever they are, hold no more than `spare` of the drives between them.
pub(super) fn zones_within<'a>(drives: impl IntoIterator<Item = &'a Candidate>, mut spare: usize) -> usize {
    per_zone(drives)
        .into_iter()
        .take_while(|&count| spare.checked_sub(count).map(|left| spare = left).is_some())
        .count()
}

/// The drives that may be members, best first: working ones, spread over zones, and otherwise those of `current`. A
/// member that is down keeps its place if no other drive can take it, so that it counts again when it returns.
/// Those that are `awaited` rank as if they worked.
fn ranked(roster: &Roster, current: &Set, awaited: &BTreeSet<DriveId>, layout: Layout) -> Vec<Candidate> {
    let mut pool: Vec<_> = roster.candidates().into_iter().filter(|candidate| candidate.active).collect();
    let works = |it: &Candidate| it.up && !roster.with(it.drive, |state| state.is_failing());
    // If the others are too few to write, failing drives get another try: nothing else would ever ask them again.
    if pool.iter().filter(|it| works(it)).count() > layout.m() {
        pool.iter_mut().for_each(|it| it.up = works(it));
    }
    pool.iter_mut().for_each(|it| it.up |= awaited.contains(&it.drive));
    pool.retain(|candidate| candidate.up || current.members.contains(&candidate.drive));
    let (mut ranked, mut in_zone) = (Vec::new(), BTreeMap::<String, usize>::new());
    while ranked.len() < Layout::MAX_WIDTH {
        let best = (0..pool.len()).min_by_key(|at| {
            let it = &pool[*at];
            // The least recently tried go first, so that every failing drive gets its turn.
            let last_try = roster.with(it.drive, |state| state.last_try()).filter(|_| !awaited.contains(&it.drive));
            (!it.up, last_try, in_zone.get(&it.zone), !current.members.contains(&it.drive), it.drive)
        });
        let Some(best) = best.map(|at| pool.swap_remove(at)) else { break };
        *in_zone.entry(best.zone.clone()).or_default() += 1;
        ranked.push(best);
    }
    ranked
}

/// The members and the parity of a journal for chunks of `layout`.
///
/// It must survive every loss that they do: any `m` drives, and as many whole zones. Of the sets that do, the best is
/// the smallest that can still be written with `m` members down, or else with as many as possible. Within one zone
/// that is `2m + 1` members. Over two zones it takes more parity than `m`.
pub(super) fn choose(
    roster: &Roster,
    current: &Set,
    awaited: &BTreeSet<DriveId>,
    layout: Layout,
) -> (Vec<DriveId>, usize) {
    let (ranked, m) = (ranked(roster, current, awaited, layout), layout.m());
    let least = layout.width().min(ranked.len());
    let zones = if least == layout.width() { zones_within(&ranked[..least], m) } else { 0 };
    let sets = (least..=ranked.len()).map(|n| (n, m.max(per_zone(&ranked[..n]).iter().take(zones).sum())));
    let possible = sets.filter(|&(n, parity)| coding::layout_on(n, parity).is_some());
    let (n, parity) = possible.min_by_key(|&(n, parity)| (Reverse((n - parity - 1).min(m)), n)).unwrap_or((least, m));
    let mut members: Vec<_> = ranked[..n].iter().map(|candidate| candidate.drive).collect();
    members.sort();
    (members, parity)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::SimulatedDisk;
    use crate::journal::SimulatedMembers;
    use crate::journal_files::protocol::Ask;

    #[tokio::test]
    async fn a_drive_that_kept_failing_is_chosen_only_if_the_others_are_too_few_to_write() {
        let members = Arc::new(SimulatedMembers::default());
        for id in 0..3 {
            let candidate = Candidate { drive: DriveId(id), zone: String::new(), up: id > 0, active: true };
            members.start(candidate, SimulatedDisk::new(id, 1 << 30));
        }
        let roster = Roster::new(members.clone());
        while !roster.with(DriveId(0), |state| state.is_failing()) {
            roster.clone().ask_one(DriveId(0), Ask::Status).await;
        }
        members.update(DriveId(0), |candidate| candidate.up = true);
        let chosen = |m| choose(&roster, &Set::default(), &BTreeSet::new(), Layout::new(1, m).unwrap()).0;
        assert_eq!(chosen(1), [1, 2].map(DriveId));
        assert_eq!(chosen(2), [0, 1, 2].map(DriveId));
    }

    #[tokio::test]
    async fn failing_drives_take_turns_at_being_tried_again() {
        let members = Arc::new(SimulatedMembers::default());
        let roster = Roster::new(members.clone());
        for (id, failures) in [(3, 100), (2, 5), (1, 5), (0, 5)] {
            let candidate = Candidate { drive: DriveId(id), zone: String::new(), up: false, active: true };
            members.start(candidate, SimulatedDisk::new(id, 1 << 30));
            for _ in 0..failures {
                roster.clone().ask_one(DriveId(id), Ask::Status).await;
            }
            members.update(DriveId(id), |candidate| candidate.up = true);
        }
        assert_eq!(
            choose(&roster, &Set::default(), &BTreeSet::new(), Layout::new(1, 1).unwrap()).0,
            [1, 2, 3].map(DriveId)
        );
    }

    #[test]
    fn the_journal_survives_as_many_zones_as_its_chunks_do() {
        let cases =
            [("aaabbb", "2+2", (6, 3)), ("aabb", "2+2", (4, 2)), ("aabb", "1+1", (4, 2)), ("aab", "1+1", (2, 1))];
        let unchanged = [("aaaaaa", "2+2", (5, 2)), ("aaabbb", "4+2", (6, 2)), ("aabbcc", "2+2", (5, 2))];
        for (zones, layout, expected) in cases.into_iter().chain(unchanged) {
            let members = Arc::new(SimulatedMembers::default());
            for (zone, id) in zones.chars().zip(0..) {
                let candidate = Candidate { drive: DriveId(id), zone: zone.into(), up: true, active: true };
                members.start(candidate, SimulatedDisk::new(id, 1 << 30));
            }
            let (chosen, parity) =
                choose(&Roster::new(members), &Set::default(), &BTreeSet::new(), layout.parse().unwrap());
            assert_eq!((chosen.len(), parity), expected, "{layout} over {zones}");
        }
    }
}
