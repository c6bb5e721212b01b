//! Routing each request to the code that answers it, on the threads that are meant for its kind.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use super::commit::Committer;
use super::drive::Drive;
use super::scheduler::Class;
use super::{Peers, chain, patch};
use crate::engine::{ReadMode, Stored};
use crate::ids::{ChunkId, Epoch};
use crate::message::{Failure, MAX_BATCH, Reply, Request, Target};

/// An open drive, with the threads that append to it. They end when this is dropped.
pub(super) struct Service {
    pub(super) drive: Arc<Drive>,
    committer: Committer,
    repair_committer: Committer,
}

impl Service {
    pub(super) fn start(drive: Drive) -> io::Result<Self> {
        let drive = Arc::new(drive);
        let (committer, repair_committer) = (Committer::start(&drive, false)?, Committer::start(&drive, true)?);
        Ok(Service { drive, committer, repair_committer })
    }

    /// Answers any request but a probe or a format, which need no open drive.
    pub(super) async fn handle(&self, peers: &dyn Peers, epoch: Epoch, request: Request) -> Result<Reply, Failure> {
        match request {
            _ if self.drive.read_only && request.writes() => Err(Failure::read_only()),
            Request::Read { chunk, stripes } => self.read(epoch, chunk, stripes).await,
            Request::Put { stored, notable } => self.put(epoch, *stored, notable).await,
            // Boxed, so that the futures of reads and writes stay small.
            request => Box::pin(self.handle_rare(peers, epoch, request)).await,
        }
    }

    async fn read(&self, epoch: Epoch, chunk: ChunkId, stripes: Range<u32>) -> Result<Reply, Failure> {
        self.drive.refuse_stale(epoch)?;
        let stripes = stripes.start as usize..stripes.end as usize;
        // What the page cache has is not worth a change of thread.
        let found = match self.drive.engine.read(chunk, stripes.clone(), ReadMode::CachedOnly) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let drive = self.drive.clone();
                let read = move || {
                    let _turn = drive.scheduler.turn(Class::Small);
                    Ok(drive.engine.read(chunk, stripes, ReadMode::Wait)?)
                };
                self.drive.threads.reads.run(read).await?
            }
            other => other?,
        };
        found.map(|(shard, blocks)| Reply::Blocks { shard, blocks: blocks.into() }).ok_or(Failure::Absent)
    }

    async fn put(&self, epoch: Epoch, stored: Stored, notable: bool) -> Result<Reply, Failure> {
        let chunk = stored.shard.chunk.id;
        self.committer.store(stored, epoch).await?;
        if notable {
            self.drive.notice(chunk);
        }
        Ok(Reply::Done)
    }

    async fn prefetch(&self, chunk: ChunkId, stripes: Range<u32>) -> Result<Reply, Failure> {
        let (drive, stripes) = (self.drive.clone(), stripes.start as usize..stripes.end as usize);
        if !drive.engine.is_cached(chunk, stripes.clone()) {
            let fetch = move || {
                let _turn = drive.scheduler.turn(Class::Large);
                Ok(drive.engine.prefetch(chunk, stripes)?)
            };
            self.drive.threads.prefetches.run(fetch).await?;
        }
        Ok(Reply::Done)
    }

    /// Stores a shard that was rebuilt or copied, and reads it back if the drive is due for that.
    async fn store_repaired(&self, epoch: Epoch, stored: Stored) -> Result<Reply, Failure> {
        let (drive, chunk) = (self.drive.clone(), stored.shard.chunk.id);
        self.repair_committer.store(stored, epoch).await?;
        self.drive.threads.repair.run(move || drive.read_back(chunk)).await.map(|()| Reply::Done)
    }

    /// Another server's shard of a chunk, checked.
    async fn fetch(&self, peers: &dyn Peers, chunk: ChunkId, from: &Target) -> Result<Stored, Failure> {
        match peers.ask(from, Request::Export(chunk)).await {
            Ok(Reply::Shard(stored)) if stored.shard.chunk.id == chunk && stored.is_intact() => Ok(*stored),
            Ok(_) => Err(Failure::Survivor(from.server, Failure::Damaged.to_string())),
            Err(failure) => Err(Failure::Survivor(from.server, failure.to_string())),
        }
    }

    async fn handle_rare(&self, peers: &dyn Peers, epoch: Epoch, request: Request) -> Result<Reply, Failure> {
        let drive = self.drive.clone();
        match request {
            Request::GetMap => Ok(Reply::Map(drive.map.load_full())),
            Request::Digests(ranges) => drive.digests(epoch, ranges),
            Request::Prefetch { chunk, stripes } => self.prefetch(chunk, stripes).await,
            Request::Rebuild { shard, chain } => {
                self.store_repaired(epoch, chain::rebuild(peers, shard, chain).await?).await
            }
            Request::Fetch { chunk, from } => self.store_repaired(epoch, self.fetch(peers, chunk, &from).await?).await,
            Request::Patch { chunk, siblings } => {
                let (stored, replaced) = patch::patch(drive, peers, chunk, siblings).await?;
                self.store_repaired(epoch, stored).await.map(|_| Reply::Patched(replaced))
            }
            Request::Sum { goal, survivors, own, upstream } => {
                chain::contribute(drive, peers, chain::Plan::new(goal, survivors, None)?, own, upstream).await
            }
            Request::SumOf { goal, survivors, own, upstream, stripes } => {
                let plan = chain::Plan::new(goal, survivors, Some(stripes.start as usize..stripes.end as usize))?;
                chain::contribute(drive, peers, plan, own, upstream).await
            }
            request @ (Request::Verify(_) | Request::Export(_)) => {
                self.drive.threads.repair.run(move || handle_blocking(&drive, epoch, request)).await
            }
            request @ (Request::Scrub(_) | Request::Compact { .. }) => {
                self.drive.threads.routine.run(move || handle_blocking(&drive, epoch, request)).await
            }
            request @ Request::Journal(_) => {
                self.drive.threads.journal.run(move || handle_blocking(&drive, epoch, request)).await
            }
            request => self.drive.threads.upkeep.run(move || handle_blocking(&drive, epoch, request)).await,
        }
    }
}

/// The requests that need the drive and nothing else.
fn handle_blocking(drive: &Drive, epoch: Epoch, request: Request) -> Result<Reply, Failure> {
    match request {
        Request::Journal(request) => drive.journal.handle(request).map(Reply::Journal).map_err(Failure::Disk),
        Request::Install(map) => drive.install(map),
        Request::Upgrade(level) => drive.upgrade(level),
        Request::Copies(request) => drive.handle_copy_request(request),
        Request::List { positions } => drive.list(epoch, positions),
        Request::Stat(chunks) if chunks.len() <= MAX_BATCH => drive.stat(&chunks),
        Request::Verify(chunks) if chunks.len() <= MAX_BATCH => drive.verify(&chunks),
        Request::Delete { authority, shards } if shards.len() <= MAX_BATCH => drive.delete(epoch, authority, &shards),
        Request::Export(chunk) => {
            let _turn = drive.scheduler.turn(Class::Repair);
            Ok(Reply::Shard(Box::new(drive.read_checked(chunk, false)?)))
        }
        Request::Scrub(from) => drive.scrub(from),
        Request::Compact { percent } => {
            Ok(Reply::Freed(drive.engine.compact(percent.into(), || drive.scheduler.turn(Class::Routine))?))
        }
        _ => Err(Failure::Malformed(format!("more than {MAX_BATCH} shards in one request"))),
    }
}
