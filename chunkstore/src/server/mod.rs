//! The chunk server: one drive, and the answer to every request about it.

mod chain;
mod commit;
mod drive;
mod threads;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;

use crate::disk::{Disk, Register, register};
use crate::engine::{Patience, Stored};
use crate::ids::{ChunkId, Epoch};
use crate::message::{Authority, Envelope, Failure, Label, MAX_BATCH, Reply, Report, Request, Target};
use commit::Committer;
use drive::Drive;
use threads::blocking;

/// Every probe of a small drive lists its files. A large one is listed once per this many bytes' worth of probes.
const BYTES_PER_LISTING: u64 = 64 << 30;

/// The other servers, which one asks for shards when it rebuilds or copies one.
pub(crate) trait Peers: Sync {
    fn ask<'a>(&'a self, target: &'a Target, request: Request) -> BoxFuture<'a, Result<Reply, Failure>>;
}

struct Open {
    drive: Arc<Drive>,
    committer: Committer,
}

/// A chunk server. It follows what happens to its directory: one that goes missing, is emptied or comes back is
/// noticed at the next probe.
pub struct Server {
    disk: Arc<dyn Disk>,
    zone: String,
    /// Tells this server from others while its drive is blank.
    instance: u64,
    open: ArcSwapOption<Open>,
    /// Counts probes. Held while the drive is examined, so that a hung one ties up one thread and no more.
    examining: Arc<tokio::sync::Mutex<u64>>,
}

impl Server {
    /// A server for the drive. Nothing is read until it is probed.
    pub fn new(disk: Arc<dyn Disk>, zone: String) -> Arc<Server> {
        let instance = fastrand::u64(..);
        Arc::new(Server { disk, zone, instance, open: ArcSwapOption::empty(), examining: Arc::default() })
    }

    /// Opens the drive if need be, and says how it is.
    pub async fn probe(self: &Arc<Self>) -> Result<Report, Failure> {
        self.examine(None, None).await
    }

    async fn examine(
        self: &Arc<Self>,
        format: Option<Label>,
        witness: Option<(Authority, Arc<Drive>)>,
    ) -> Result<Report, Failure> {
        let (server, mut probes) = (self.clone(), self.examining.clone().lock_owned().await);
        blocking(move || {
            *probes += 1;
            if let Some((authority, drive)) = witness {
                // The report shows the prober if it was outranked.
                let _ = drive.witness(authority);
            }
            server.refresh(format, *probes).map_err(|error| {
                // A drive that merely failed to answer stays open, and is tried again.
                if error.kind() == ErrorKind::NotFound {
                    server.close();
                }
                match error.kind() {
                    ErrorKind::NotFound => Failure::NoDrive("its directory is missing".into()),
                    ErrorKind::WouldBlock => Failure::Unusable("another process is using the drive".into()),
                    ErrorKind::PermissionDenied | ErrorKind::Unsupported => Failure::Unusable(error.to_string()),
                    _ => Failure::NoDrive(error.to_string()),
                }
            })
        })
        .await
    }

    fn refresh(&self, format: Option<Label>, probes: u64) -> io::Result<Report> {
        self.disk.lock()?;
        let mut label: Option<Label> = register::read(&*self.disk, Register::Label)?;
        if let Some(new) = format {
            if label.is_some_and(|old| old.store != new.store || old.server != new.server) {
                return Err(io::Error::other("the drive is not blank"));
            }
            self.close();
            register::write(&*self.disk, Register::Label, &new)?;
            label = Some(new);
        }
        let before = self.open.load_full().filter(|open| Some(open.drive.label) == label);
        let sound = |drive: &Drive| {
            let listing_due = probes.is_multiple_of(1 + drive.engine.usage().bytes / BYTES_PER_LISTING);
            io::Result::Ok(!(drive.engine.index_damaged() || (listing_due && drive.engine.lost_files()?)))
        };
        if !before.as_ref().map_or(Ok(false), |open| sound(&open.drive))? {
            self.close();
            if let Some(label) = label {
                let drive = Arc::new(Drive::open(self.disk.clone(), label, before.as_ref().map(|open| &*open.drive))?);
                self.open.store(Some(Arc::new(Open { committer: Committer::start(&drive)?, drive })));
            }
        }
        let (space, mount_point) = (self.disk.space()?, self.disk.is_mount_point()?);
        let mut report =
            Report { boot: self.instance, zone: self.zone.clone(), space, mount_point, ..Report::default() };
        if let Some(open) = &*self.open.load() {
            open.drive.describe(&mut report);
            open.drive.merge_if_due();
            if report.write_problem.is_none() {
                open.drive.rest_if_due();
            }
        }
        Ok(report)
    }

    fn close(&self) {
        if let Some(open) = self.open.swap(None) {
            open.drive.engine.close();
        }
    }

    /// Saves the index, so that the next start has nothing to replay.
    pub async fn shut_down(self: &Arc<Self>) {
        let server = self.clone();
        let saved = blocking(move || {
            let saved = server.open.load().as_ref().map_or(Ok(()), |open| open.drive.engine.flush_index());
            server.close();
            Ok(saved?)
        });
        if let Err(failure) = saved.await {
            tracing::warn!(%failure, "could not save the index; the next start will replay its records");
        }
    }

    pub(crate) async fn handle(
        self: &Arc<Self>,
        peers: &dyn Peers,
        envelope: Envelope,
        request: Request,
    ) -> Result<Reply, Failure> {
        let open = self.open.load_full().filter(|open| open.drive.label.drive == envelope.drive);
        match (request, open) {
            (Request::Probe(authority), open) => {
                let witness = authority.zip(open.map(|open| open.drive.clone()));
                Ok(Reply::Report(Box::new(self.examine(None, witness).await?)))
            }
            (Request::Format(label), _) => Ok(Reply::Report(Box::new(self.examine(Some(label), None).await?))),
            (_, None) => Err(Failure::NoDrive("its drive is not the one that the map names".into())),
            (Request::Read { chunk, stripes }, Some(open)) => open.read(envelope.epoch, chunk, stripes).await,
            (Request::Put { stored, notable }, Some(open)) => open.put(envelope.epoch, *stored, notable).await,
            // Boxed, so that the futures of reads and writes stay small.
            (request, Some(open)) => Box::pin(open.maintain(peers, envelope.epoch, request)).await,
        }
    }
}

impl Open {
    async fn read(&self, epoch: Epoch, chunk: ChunkId, stripes: Range<u32>) -> Result<Reply, Failure> {
        self.drive.refuse_stale(epoch)?;
        let stripes = stripes.start as usize..stripes.end as usize;
        // What the page cache has is not worth a change of thread.
        let found = match self.drive.engine.read(chunk, stripes.clone(), Patience::CachedOnly) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let drive = self.drive.clone();
                self.drive.threads.reads.run(move || Ok(drive.engine.read(chunk, stripes, Patience::Wait)?)).await?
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

    async fn fetch(&self, peers: &dyn Peers, chunk: ChunkId, from: &Target) -> Result<Stored, Failure> {
        match peers.ask(from, Request::Export(chunk)).await {
            Ok(Reply::Shard(stored)) if stored.shard.chunk.id == chunk && stored.is_intact() => Ok(*stored),
            Ok(_) => Err(Failure::Survivor(from.server, Failure::Damaged.to_string())),
            Err(failure) => Err(Failure::Survivor(from.server, failure.to_string())),
        }
    }

    async fn maintain(&self, peers: &dyn Peers, epoch: Epoch, request: Request) -> Result<Reply, Failure> {
        let drive = self.drive.clone();
        match request {
            Request::GetMap => Ok(Reply::Map(drive.map.load_full())),
            Request::Rebuild { shard, chain } => {
                self.put(epoch, chain::rebuild(peers, shard, chain).await?, false).await
            }
            Request::Fetch { chunk, from } => self.put(epoch, self.fetch(peers, chunk, &from).await?, false).await,
            Request::Sum { goal, survivors, own, upstream } => {
                chain::contribute(drive, peers, (goal, survivors), own, upstream).await
            }
            request @ Request::Journal(_) => {
                self.drive.threads.journal.run(move || on_disk(&drive, epoch, request)).await
            }
            request => self.drive.threads.upkeep.run(move || on_disk(&drive, epoch, request)).await,
        }
    }
}

/// The requests that need the drive and nothing else.
fn on_disk(drive: &Drive, epoch: Epoch, request: Request) -> Result<Reply, Failure> {
    match request {
        Request::Journal(request) => drive.journal.handle(request).map(Reply::Journal).map_err(Failure::Disk),
        Request::Install(map) => drive.install(map),
        Request::List { positions } => drive.list(epoch, positions),
        Request::Stat(chunks) if chunks.len() <= MAX_BATCH => drive.stat(&chunks),
        Request::Verify(chunks) if chunks.len() <= MAX_BATCH => drive.verify(&chunks),
        Request::Delete { authority, shards } if shards.len() <= MAX_BATCH => drive.delete(epoch, authority, &shards),
        Request::Export(chunk) => Ok(Reply::Shard(Box::new(drive.checked(chunk, false)?))),
        Request::Compact { percent } => Ok(Reply::Freed(drive.engine.compact(percent.into())?)),
        _ => Err(Failure::Malformed(format!("more than {MAX_BATCH} shards in one request"))),
    }
}
