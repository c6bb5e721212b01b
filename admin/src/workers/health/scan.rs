//! Reading a group: what its servers hold, page by page, beside what the catalog says of it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{BlobId, Chunk, ChunkId, Failure, Held, MAX_BATCH, ServerId};
use tomos_codec::Layout;
use tomos_gateway::blobs::{Fate, Standing};

use crate::store::Policy;
use crate::workers::steps::plan::{ChunkState, Holder};
use crate::workers::{Context, JobError};

/// What a chunk on the drives is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Liveness {
    /// Reads use it. If its blob is to be rewritten, with which layout.
    Live { rewrite: Option<Layout> },
    /// Its blob is dead, and within its grace period.
    Dead,
    /// It may yet be committed.
    Undecided,
    /// The catalog says that nothing will ever read it.
    Garbage,
}

/// A shard that does not fit its chunk's record is of no more use than a damaged one.
fn holder(chunk: &Chunk, server: ServerId, held: Held) -> Holder {
    let fits = (held.shard.chunk.codec, held.shard.chunk.len) == (chunk.codec, chunk.len);
    Holder { server, index: held.shard.index, damaged: held.damaged || !fits }
}

/// A walk through one group under one map.
pub(crate) struct GroupScan<'a> {
    context: &'a Context,
    pub(crate) map: Arc<Map>,
    pub(crate) group: usize,
    policy: Arc<Policy>,
    /// The positions that are read, in order.
    spans: Vec<RangeInclusive<u64>>,
    /// The position from which the next page is read.
    pub(crate) next: Option<u64>,
    /// The servers that have not answered. Nothing is concluded of what they hold.
    pub(crate) unresponsive: BTreeSet<ServerId>,
}

impl<'a> GroupScan<'a> {
    pub(crate) fn new(context: &'a Context, map: Arc<Map>, group: usize) -> Self {
        let unresponsive =
            map.groups[group].servers().filter(|&server| !context.store.cluster().is_up(server)).collect();
        GroupScan {
            context,
            next: Some(*map.positions(group).start()),
            spans: vec![map.positions(group)],
            map,
            group,
            policy: context.store.policy(),
            unresponsive,
        }
    }

    /// A walk through the parts of a group in which its last count found something to do.
    pub(crate) fn of_pending_work(context: &'a Context, map: Arc<Map>, group: usize) -> Self {
        let mut scan = GroupScan::new(context, map, group);
        scan.restrict_to(context.pending_work(group));
        scan
    }

    /// Leaves out the positions that are in none of some spans, which are in order.
    pub(super) fn restrict_to(&mut self, spans: Vec<RangeInclusive<u64>>) {
        let whole = self.map.positions(self.group);
        let within = spans.iter().map(|span| *span.start().max(whole.start())..=*span.end().min(whole.end()));
        self.spans = within.filter(|span| !span.is_empty()).collect();
    }

    /// The group's servers that have answered so far.
    pub(super) fn answering(&self) -> Vec<ServerId> {
        self.map.groups[self.group].servers().filter(|server| !self.unresponsive.contains(server)).collect()
    }

    /// The next chunks, in order; `None` at the end.
    pub(crate) async fn page(&mut self) -> Result<Option<Vec<(ChunkState, Liveness)>>, JobError> {
        let rest =
            |from: u64| self.spans.iter().find(|it| *it.end() >= from).map(|it| from.max(*it.start())..=*it.end());
        let Some(positions) = self.next.and_then(rest) else {
            self.next = None;
            return Ok(None);
        };
        let (cluster, servers) = (self.context.store.cluster(), self.answering());
        let lists = join_all(servers.iter().map(|&server| cluster.list(&self.map, server, positions.clone()))).await;
        // The page ends where the first server's does, so that every chunk in it has been asked of all.
        let next_span = positions.end().checked_add(1).and_then(rest).map(|span| *span.start());
        self.next = lists.iter().filter_map(|list| list.as_ref().ok()?.1).min().or(next_span);
        let mut chunks = BTreeMap::<(u64, ChunkId), Vec<(ServerId, Held)>>::new();
        for (server, list) in servers.into_iter().zip(lists) {
            match list {
                Ok((shards, _)) => {
                    for held in shards {
                        let (id, position) = (held.shard.chunk.id, held.shard.chunk.id.position());
                        if self.next.is_none_or(|next| position < next) {
                            chunks.entry((position, id)).or_default().push((server, held));
                        }
                    }
                }
                Err(Failure::Stale) => return Err(JobError::MapChanged),
                Err(_) => drop(self.unresponsive.insert(server)),
            }
        }
        self.context.totals.chunks_listed.fetch_add(chunks.len() as u64, Ordering::Relaxed);
        let blobs: BTreeSet<_> = chunks.keys().map(|(_, id)| id.blob).collect();
        let fates = self.context.store.blobs.fates(&Vec::from_iter(blobs)).await?;
        self.close_unknown_leases(&fates).await?;
        let mut page: Vec<_> = chunks.iter().map(|((_, id), shards)| self.judge(&fates[&id.blob], shards)).collect();
        self.ask_again(&mut page).await;
        self.retry_damaged(&mut page).await;
        Ok(Some(page))
    }

    /// A chunk that was being written or moved while the servers were listed seems short of shards. Those that had none
    /// of it are asked again, now that it is known to be committed.
    async fn ask_again(&self, page: &mut [(ChunkState, Liveness)]) {
        let short: Vec<_> = (0..page.len()).filter(|&at| page[at].0.missing().next().is_some()).collect();
        for server in self.map.groups[self.group].servers().filter(|server| !self.unresponsive.contains(server)) {
            let lacks = |at: &usize| page[*at].0.holders.iter().all(|holder| holder.server != server);
            for batch in short.iter().copied().filter(lacks).collect::<Vec<_>>().chunks(MAX_BATCH) {
                let chunks = batch.iter().map(|&at| page[at].0.chunk.id).collect();
                let found = self.context.store.cluster().stat(&self.map, server, chunks).await.unwrap_or_default();
                for (&at, held) in batch.iter().zip(found) {
                    let state = &mut page[at].0;
                    state.holders.extend(held.map(|held| holder(&state.chunk, server, held)));
                }
            }
        }
    }

    /// Has the damaged shards of chunks that seem lost read again. The error may have been a passing one, or each
    /// stripe may still have `k` good blocks, from which enough shards are made whole here for repair to do the rest.
    async fn retry_damaged(&self, page: &mut [(ChunkState, Liveness)]) {
        for (state, _) in page.iter_mut().filter(|(state, _)| state.needs_damaged_shards()) {
            let chunk = state.chunk;
            for doubted in state.holders.iter_mut().filter(|holder| holder.damaged) {
                let found = self.context.store.cluster().verify(&self.map, doubted.server, vec![chunk.id]).await;
                if let Ok([Some(held)]) = found.as_deref() {
                    *doubted = holder(&chunk, doubted.server, *held);
                }
            }
            for at in 0..state.holders.len() {
                let Holder { server, index, damaged } = state.holders[at];
                let siblings = state.siblings(index);
                if damaged && state.tolerance() < 0 && siblings.len() >= chunk.layout.k() {
                    let patched = self.context.store.cluster().patch(&self.map, server, chunk.id, &siblings).await;
                    state.holders[at].damaged = patched.is_err();
                    patched.into_iter().for_each(|bytes| self.context.totals.add_rebuilt(bytes));
                }
            }
        }
    }

    /// A catalog from a backup knows nothing of later leases. Once an operator has confirmed it, they are closed, and
    /// the next count finds their shards to be garbage.
    async fn close_unknown_leases(&self, fates: &HashMap<BlobId, Fate>) -> Result<(), JobError> {
        let store = &self.context.store;
        if store.right_to_delete().is_some_and(|authority| authority.incarnation > 0) {
            let unknown = fates.iter().filter(|(_, fate)| matches!(fate, Fate::Unknown)).map(|(blob, _)| blob.lease);
            store.blobs.close_leases(&Vec::from_iter(unknown.collect::<BTreeSet<_>>())).await?;
        }
        Ok(())
    }

    fn judge(&self, fate: &Fate, shards: &[(ServerId, Held)]) -> (ChunkState, Liveness) {
        let (mut chunk, mut wanted) = (shards[0].1.shard.chunk, None);
        let liveness = match fate {
            Fate::Abandoned => Liveness::Garbage,
            Fate::Uncommitted | Fate::Unknown => Liveness::Undecided,
            Fate::Recorded(record) => match record.standing(chunk.id) {
                Standing::Current(recorded) => {
                    chunk = recorded;
                    wanted = Some(self.policy.wanted(record.bucket, &chunk, self.map.groups[self.group].row.len()));
                    Liveness::Live { rewrite: self.policy.rewrite(record, &chunk) }
                }
                Standing::Dead => Liveness::Dead,
                Standing::Pending => Liveness::Undecided,
                Standing::Superseded => Liveness::Garbage,
            },
        };
        let holders = shards.iter().map(|&(server, held)| holder(&chunk, server, held)).collect();
        (ChunkState { chunk, wanted, holders }, liveness)
    }

    /// Whether a server answered and takes shards.
    pub(crate) fn is_writable(&self, server: ServerId) -> bool {
        !self.unresponsive.contains(&server) && self.context.store.cluster().is_writable(server)
    }

    /// Whether a blob with a chunk here could be written with this layout now.
    pub(crate) fn has_room_for(&self, layout: Layout) -> bool {
        self.map.groups[self.group].row.iter().filter(|&&server| self.is_writable(server)).count() >= layout.width()
    }
}
