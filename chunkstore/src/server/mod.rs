//! The chunk server: one drive, and the answer to every request about it.

mod chain;
mod checks;
mod commit;
mod copies;
mod drive;
mod patch;
mod scheduler;
mod threads;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;

use crate::disk::{Disk, Register, Watch, Watched, register};
use crate::engine::{ReadMode, Stored};
use crate::ids::{ChunkId, Epoch};
use crate::level::Level;
use crate::message::{Authority, Details, Envelope, Failure, Label, MAX_BATCH, Reply, Report, Request, Target};
use commit::Committer;
use drive::Drive;
use scheduler::Class;
use threads::blocking;

/// Every probe of a small drive audits its files. A larger one waits a second longer for each of these, up to the most.
const BYTES_PER_SECOND_OF_REST: u64 = 16 << 30;
const LONGEST_REST: Duration = Duration::from_secs(30);
/// Once an examination has taken this long, probes fail at once rather than queue behind it.
const HUNG_AFTER: Duration = Duration::from_secs(5);

/// The other servers, which one asks for shards when it rebuilds or copies one.
pub(crate) trait Peers: Sync {
    fn ask<'a>(&'a self, target: &'a Target, request: Request) -> BoxFuture<'a, Result<Reply, Failure>>;
}

struct Open {
    drive: Arc<Drive>,
    committer: Committer,
    repair_committer: Committer,
}

/// A chunk server. It follows what happens to its directory: one that goes missing, is emptied or comes back is
/// noticed at the next probe.
pub struct Server {
    disk: Arc<dyn Disk>,
    watch: Arc<Watch>,
    zone: String,
    /// Tells this server from others while its drive is blank.
    instance: u64,
    open: ArcSwapOption<Open>,
    /// When the files were last audited. Held while the drive is examined, so that a hung one ties up one thread.
    examining: Arc<tokio::sync::Mutex<Instant>>,
    /// When the examination under way began.
    examining_since: parking_lot::Mutex<Option<Instant>>,
}

impl Server {
    /// A server for the drive. Nothing is read until it is probed.
    pub fn new(disk: Arc<dyn Disk>, zone: String) -> Arc<Server> {
        let instance = fastrand::u64(..);
        let (open, examining_since) = Default::default();
        let examining = Arc::new(Instant::now().into());
        let watch = Arc::<Watch>::default();
        Arc::new(Server {
            disk: Arc::new(Watched(disk, watch.clone())),
            watch,
            zone,
            instance,
            open,
            examining,
            examining_since,
        })
    }

    /// Opens the drive if need be, and says how it is.
    pub async fn probe(self: &Arc<Self>) -> Result<Report, Failure> {
        Ok(self.examine(None, None).await?.0)
    }

    /// The level of the drive, if it is open.
    pub(crate) fn level(&self) -> Level {
        self.open.load().as_ref().map(|open| open.drive.level()).unwrap_or_default()
    }

    async fn examine(
        self: &Arc<Self>,
        format: Option<Label>,
        witness: Option<(Authority, Arc<Drive>)>,
    ) -> Result<(Report, Details), Failure> {
        if self.examining_since.lock().is_some_and(|since| since.elapsed() > HUNG_AFTER) {
            return Err(Failure::silence("from its drive, which is hung or still being opened"));
        }
        let (server, mut audited) = (self.clone(), self.examining.clone().lock_owned().await);
        blocking(move || {
            *server.examining_since.lock() = Some(Instant::now());
            if let Some((authority, drive)) = witness {
                // The report shows the prober if it was outranked.
                let _ = drive.witness(authority);
            }
            let outcome = server.refresh(format, &mut audited);
            *server.examining_since.lock() = None;
            outcome.map_err(|error| {
                // A drive that merely failed to answer stays open, and is tried again.
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::WouldBlock) {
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

    fn refresh(&self, format: Option<Label>, audited: &mut Instant) -> io::Result<(Report, Details)> {
        self.disk.lock()?;
        let read_only = self.disk.is_read_only();
        let mut label: Option<(Label, Level)> = register::read_with_level(&*self.disk, Register::Label)?;
        if let Some(new) = format {
            if label.is_some_and(|(old, _)| old.store != new.store || old.server != new.server) {
                return Err(io::Error::other("the drive is not blank"));
            }
            self.close();
            let level = label.map(|(_, level)| level).unwrap_or_default();
            register::write_at_level(&*self.disk, Register::Label, &new, level)?;
            label = Some((new, level));
        }
        let before = self.open.load_full().filter(|open| Some(open.drive.label) == label.map(|(label, _)| label));
        let mut sound = |drive: &Drive| {
            let rest = Duration::from_secs(drive.engine.usage().bytes / BYTES_PER_SECOND_OF_REST).min(LONGEST_REST);
            let audit_due = audited.elapsed() >= rest;
            if audit_due {
                *audited = Instant::now();
            }
            let changed = drive.read_only != read_only || drive.engine.index_damaged();
            io::Result::Ok(!(changed || (audit_due && drive.was_tampered_with()?)))
        };
        if !before.as_ref().map_or(Ok(false), |open| sound(&open.drive))? {
            self.close();
            if let Some(label) = label {
                let drive = Arc::new(Drive::open(
                    (self.disk.clone(), self.watch.clone()),
                    label,
                    before.as_ref().map(|open| &*open.drive),
                )?);
                let (committer, repair_committer) = (Committer::start(&drive, false)?, Committer::start(&drive, true)?);
                self.open.store(Some(Arc::new(Open { drive, committer, repair_committer })));
            }
        }
        let (space, mount_point) = (self.disk.space()?, self.disk.is_mount_point()?);
        let mut report =
            Report { boot: self.instance, zone: self.zone.clone(), space, mount_point, ..Report::default() };
        let details =
            Details { supported: Level::CURRENT, level: self.level(), read_only, vitals: self.watch.vitals() };
        if let Some(open) = &*self.open.load() {
            open.drive.mend_if_due();
            open.drive.describe(&mut report);
            open.drive.merge_if_due();
            open.drive.retest_if_due();
            if report.write_problem.is_none() {
                open.drive.rest_if_due();
            }
        }
        Ok((report, details))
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
        let examined = |(report, details)| Reply::Examined(Box::new(report), Box::new(details));
        match (request, open) {
            (Request::Probe(authority), open) => {
                let witness = authority.zip(open.map(|open| open.drive.clone()));
                self.examine(None, witness).await.map(examined)
            }
            (Request::Format(label), _) => self.examine(Some(label), None).await.map(examined),
            (_, None) => Err(Failure::NoDrive("its drive is not the one that the map names".into())),
            (request, Some(open)) if open.drive.read_only && request.writes() => Err(Failure::read_only()),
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

    /// Stores a shard that was rebuilt or copied.
    async fn restore(&self, epoch: Epoch, stored: Stored) -> Result<Reply, Failure> {
        let (drive, chunk) = (self.drive.clone(), stored.shard.chunk.id);
        self.repair_committer.store(stored, epoch).await?;
        self.drive.threads.repair.run(move || drive.read_back(chunk)).await.map(|()| Reply::Done)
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
            Request::Digests(ranges) => drive.digests(epoch, ranges),
            Request::Prefetch { chunk, stripes } => self.prefetch(chunk, stripes).await,
            Request::Rebuild { shard, chain } => self.restore(epoch, chain::rebuild(peers, shard, chain).await?).await,
            Request::Fetch { chunk, from } => self.restore(epoch, self.fetch(peers, chunk, &from).await?).await,
            Request::Patch { chunk, siblings } => {
                let (stored, replaced) = patch::patch(drive, peers, chunk, siblings).await?;
                self.restore(epoch, stored).await.map(|_| Reply::Patched(replaced))
            }
            Request::Sum { goal, survivors, own, upstream } => {
                chain::contribute(drive, peers, chain::Plan::new(goal, survivors, None)?, own, upstream).await
            }
            Request::SumOf { goal, survivors, own, upstream, stripes } => {
                let plan = chain::Plan::new(goal, survivors, Some(stripes.start as usize..stripes.end as usize))?;
                chain::contribute(drive, peers, plan, own, upstream).await
            }
            request @ (Request::Verify(_) | Request::Export(_)) => {
                self.drive.threads.repair.run(move || on_disk(&drive, epoch, request)).await
            }
            request @ (Request::Scrub(_) | Request::Compact { .. }) => {
                self.drive.threads.routine.run(move || on_disk(&drive, epoch, request)).await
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
        Request::Upgrade(level) => drive.upgrade(level),
        Request::Copies(request) => drive.answer_about_copies(request),
        Request::List { positions } => drive.list(epoch, positions),
        Request::Stat(chunks) if chunks.len() <= MAX_BATCH => drive.stat(&chunks),
        Request::Verify(chunks) if chunks.len() <= MAX_BATCH => drive.verify(&chunks),
        Request::Delete { authority, shards } if shards.len() <= MAX_BATCH => drive.delete(epoch, authority, &shards),
        Request::Export(chunk) => {
            let _turn = drive.scheduler.turn(Class::Repair);
            Ok(Reply::Shard(Box::new(drive.checked(chunk, false)?)))
        }
        Request::Scrub(from) => drive.scrub(from),
        Request::Compact { percent } => {
            Ok(Reply::Freed(drive.engine.compact(percent.into(), || drive.scheduler.turn(Class::Routine))?))
        }
        _ => Err(Failure::Malformed(format!("more than {MAX_BATCH} shards in one request"))),
    }
}
