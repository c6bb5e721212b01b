//! What to do next about one chunk, given where its shards are. It is pure, so the count and the jobs always agree.
//!
//! **Invariants:**
//! - A shard is dropped only if another copy of it is intact, or if it is beyond the wanted number and every wanted
//!   shard is intact.
//! - No step gives a server a second shard of a chunk.
//! - Without the right to delete, the only step is to rebuild. A move ends in a drop.

use tomos_chunkstore::map::Map;
use tomos_chunkstore::{Chunk, ServerId};

use crate::store::Wanted;

/// A shard on a server that answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) server: ServerId,
    pub(crate) index: u8,
    pub(crate) damaged: bool,
}

/// A chunk and its shards.
#[derive(Clone, Debug)]
pub(crate) struct ChunkState {
    pub(crate) chunk: Chunk,
    /// `None` for a chunk that is not committed or is dead: its shards follow the map, and no more is done for it.
    pub(crate) wanted: Option<Wanted>,
    pub(crate) holders: Vec<Holder>,
}

/// One change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Drop a shard that is not needed, once the others are seen to be intact.
    Drop(Holder),
    Move {
        from: Holder,
        to: ServerId,
    },
    Rebuild {
        index: u8,
        to: ServerId,
    },
}

/// The group that a chunk is in, and what may be asked of its servers.
#[derive(Clone, Copy)]
pub(crate) struct GroupView<'a> {
    pub(crate) map: &'a Map,
    pub(crate) group: usize,
    /// Whether a server answered and takes shards.
    pub(crate) writable: &'a (dyn Fn(ServerId) -> bool + Sync),
    /// Whether a server went down so lately that it may only be rebooting.
    pub(crate) may_be_rebooting: &'a (dyn Fn(ServerId) -> bool + Sync),
    pub(crate) may_delete: bool,
}

impl GroupView<'_> {
    fn row(&self) -> &[ServerId] {
        &self.map.groups[self.group].row
    }

    fn home(&self, index: u8) -> Option<ServerId> {
        self.row().get(usize::from(index)).copied()
    }
}

impl ChunkState {
    /// One intact copy of each shard that has one, by number.
    pub(crate) fn intact(&self) -> Vec<Holder> {
        let mut intact: Vec<_> = self.holders.iter().copied().filter(|holder| !holder.damaged).collect();
        intact.sort_by_key(|holder| holder.index);
        intact.dedup_by_key(|holder| holder.index);
        intact
    }

    /// How many more shards may be lost; below 0, the chunk cannot be rebuilt.
    pub(crate) fn tolerance(&self) -> i32 {
        self.intact().len() as i32 - self.chunk.layout.k() as i32
    }

    /// Whether the chunk is live, and lost unless shards that failed a check turn out to be readable.
    pub(crate) fn needs_damaged_shards(&self) -> bool {
        self.wanted.is_some() && self.holders.len() >= self.chunk.layout.k() && self.tolerance() < 0
    }

    /// The other shards from which the bad blocks of shard `index` may be had: the intact ones, then the damaged.
    pub(crate) fn siblings(&self, index: u8) -> Vec<(ServerId, u8)> {
        let mut others: Vec<_> = self.holders.iter().filter(|holder| holder.index != index).collect();
        others.sort_by_key(|holder| (holder.index, holder.damaged));
        others.dedup_by_key(|holder| holder.index);
        others.sort_by_key(|holder| holder.damaged);
        others.iter().map(|holder| (holder.server, holder.index)).collect()
    }

    /// The numbers of the wanted shards that have no intact copy.
    pub(crate) fn missing(&self) -> impl Iterator<Item = u8> + '_ {
        let wanted = 0..self.wanted.map_or(0, |wanted| wanted.width as u8);
        wanted.filter(|&index| !self.holders.iter().any(|holder| holder.index == index && !holder.damaged))
    }

    fn on(&self, server: ServerId) -> Option<&Holder> {
        self.holders.iter().find(|holder| holder.server == server)
    }

    /// Whether a server can take shard `index`: it holds nothing of the chunk, or a damaged copy of that very shard.
    fn can_take(&self, view: GroupView, server: ServerId, index: u8) -> bool {
        (view.writable)(server) && self.on(server).is_none_or(|held| held.damaged && held.index == index)
    }

    fn spare(&self, view: GroupView) -> Option<ServerId> {
        let taken: Vec<_> = self.holders.iter().map(|holder| holder.server).collect();
        let width = self.wanted.map_or(self.chunk.layout.width(), |wanted| wanted.width);
        view.map.spare(view.group, width, &taken, view.writable)
    }

    /// The next step, if any can be taken now. Homes are cleared before shards are rebuilt onto them.
    pub(crate) fn next_step(&self, view: GroupView) -> Option<Step> {
        if !view.may_delete {
            return self.rebuild(view);
        }
        self.needless(view)
            .map(Step::Drop)
            .or_else(|| self.move_home(view))
            .or_else(|| self.rebuild(view))
            .or_else(|| self.move_aside(view))
    }

    /// A second copy of a shard, or a shard beyond the wanted number. One of those that is intact and has a place is
    /// kept as extra parity, unless an operator asked for an exact number.
    fn needless(&self, view: GroupView) -> Option<Holder> {
        // Of several copies, keep an intact one, at its home if possible, and otherwise in the row.
        let rank = |it: &Holder| {
            (!it.damaged, view.home(it.index) == Some(it.server), view.row().contains(&it.server), it.server)
        };
        let outranked = |it: &Holder| {
            self.holders.iter().any(|other| other.index == it.index && !other.damaged && rank(other) > rank(it))
        };
        let surplus = |it: &Holder| {
            self.wanted.is_some_and(|wanted| {
                let homeless = view.home(it.index).is_none() && !view.row().contains(&it.server);
                usize::from(it.index) >= wanted.width
                    && (wanted.exact || it.damaged || homeless)
                    && self.missing().next().is_none()
            })
        };
        self.holders.iter().copied().find(|it| outranked(it) || surplus(it))
    }

    fn move_home(&self, view: GroupView) -> Option<Step> {
        self.intact().into_iter().find_map(|from| {
            let to = view.home(from.index).filter(|&home| self.can_take(view, home, from.index))?;
            Some(Step::Move { from, to })
        })
    }

    /// Rebuilds a missing shard at its home, or else over a damaged copy in the row, or else on a spare.
    fn rebuild(&self, view: GroupView) -> Option<Step> {
        self.missing().filter(|_| self.tolerance() >= 0).find_map(|index| {
            let (home, damaged) = (view.home(index), self.holders.iter().filter(|it| it.index == index));
            let in_place = damaged.map(|it| it.server).filter(|server| view.row().contains(server));
            let to = home.into_iter().chain(in_place).find(|&server| self.can_take(view, server, index));
            // No spare is used while the home may only be rebooting, unless the chunk has lost all of two or more parities.
            let wait = home.is_some_and(view.may_be_rebooting) && (self.tolerance() > 0 || self.chunk.layout.m() < 2);
            Some(Step::Rebuild { index, to: to.or_else(|| self.spare(view).filter(|_| !wait))? })
        })
    }

    /// Sends to a spare a shard that cannot go home and must not stay: its server is leaving, or it sits on the home of
    /// another, as when two have swapped places.
    fn move_aside(&self, view: GroupView) -> Option<Step> {
        let blocks = |it: &Holder| {
            self.holders
                .iter()
                .any(|other| other.index != it.index && !other.damaged && view.home(other.index) == Some(it.server))
        };
        let stuck = |it: &Holder| !view.home(it.index).is_some_and(view.may_be_rebooting);
        let from =
            self.intact().into_iter().find(|it| stuck(it) && (!view.row().contains(&it.server) || blocks(it)))?;
        let to = self.spare(view)?;
        // Moving onto yet another's home would only go round in circles.
        (!view.row().contains(&from.server) || !blocks(&Holder { server: to, ..from }))
            .then_some(Step::Move { from, to })
    }

    /// Records that a step was taken.
    pub(crate) fn apply(&mut self, step: Step) {
        let (gone, new) = match step {
            Step::Drop(holder) => (Some(holder.server), None),
            Step::Move { from, to } => (Some(from.server), Some((to, from.index))),
            Step::Rebuild { index, to } => (None, Some((to, index))),
        };
        self.holders.retain(|holder| Some(holder.server) != gone && new.is_none_or(|(to, _)| holder.server != to));
        self.holders.extend(new.map(|(server, index)| Holder { server, index, damaged: false }));
    }

    /// Every step that can be taken now, in order.
    pub(crate) fn steps(&self, view: GroupView) -> Vec<Step> {
        let mut future = None::<ChunkState>;
        let next = || {
            let step = future.as_ref().unwrap_or(self).next_step(view)?;
            future.get_or_insert_with(|| self.clone()).apply(step);
            Some(step)
        };
        std::iter::from_fn(next).take(MAX_STEPS).collect()
    }
}

/// No chunk needs more: each of its shards can be dropped, moved aside, moved home and rebuilt once.
pub(crate) const MAX_STEPS: usize = 4 * tomos_codec::Layout::MAX_WIDTH;

#[cfg(test)]
mod tests {
    use tomos_chunkstore::map::Group;
    use tomos_chunkstore::{BlobId, ChunkId, EncodingId, LeaseId};
    use tomos_codec::{Codec, Layout};

    use super::*;

    /// Random shards on random servers, some damaged, some twice, with servers down and leaving.
    #[tokio::test]
    async fn any_situation_settles_without_losing_protection_or_sharing_a_server() {
        let layout = Layout::new(4, 2).unwrap();
        let mut map = Map::clone(&tomos_chunkstore::Cluster::simulated(9, layout).await.0.map());
        let id = ChunkId { blob: BlobId { lease: LeaseId(1), serial: 0 }, index: 0, encoding: EncodingId(0) };
        for seed in 0..20_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut servers: Vec<_> = (0..9).map(ServerId).collect();
            let (row, former) = servers.split_at(random.usize(6..=9));
            map.groups[0] = Group { row: row.to_vec(), former: former.to_vec() };
            random.shuffle(&mut servers);
            let (down, up) = servers.split_at(random.usize(..3));
            let holders = up.iter().take(random.usize(..=9));
            let holders = holders.map(|&server| Holder { server, index: random.u8(..7), damaged: random.u8(..8) == 0 });
            let holders = holders.collect();
            let wanted = Wanted { width: 6, exact: random.bool() };
            let chunk = Chunk { id, codec: Codec::Mojette, layout, len: 1 };
            let mut state = ChunkState { chunk, wanted: Some(wanted), holders };
            let writable = |server| up.contains(&server);
            let view =
                GroupView { map: &map, group: 0, writable: &writable, may_be_rebooting: &|_| false, may_delete: true };
            let (before, steps) = (state.tolerance(), state.steps(view));
            assert!(steps.len() < MAX_STEPS, "seed {seed} goes round in circles: {steps:?}");
            for step in steps {
                if let Step::Move { to, from: Holder { index, .. } } | Step::Rebuild { to, index } = step {
                    assert!(state.can_take(view, to, index), "seed {seed}: {step:?}");
                }
                state.apply(step);
                assert!(state.tolerance() >= before.min(2), "seed {seed}: {step:?} lost protection");
            }
            if down.is_empty() && before >= 0 && map.groups[0].row.len() > 7 {
                assert_eq!(state.missing().count(), 0, "seed {seed}: {state:?}");
            }
        }
    }
}
