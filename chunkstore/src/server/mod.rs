//! The chunk server: one drive, and the answer to every request about it.
//!
//! This file opens the drive, which only a probe or a format does, and closes it. `service` routes the other requests.

mod chain;
mod checks;
mod commit;
mod copies;
mod drive;
mod inventory;
mod patch;
mod scheduler;
mod service;
mod threads;
mod upkeep;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;

use crate::disk::{Disk, Register, Watch, Watched, register};
use crate::level::Level;
use crate::message::{Authority, Details, Envelope, Failure, Label, Reply, Report, Request, Target};
use drive::Drive;
use service::Service;
use threads::blocking;

/// Every probe of a small drive audits its files. The audits of a larger one are a second apart for each so many bytes
/// that it holds, up to the longest interval.
const BYTES_PER_SECOND_BETWEEN_AUDITS: u64 = 16 << 30;
const LONGEST_AUDIT_INTERVAL: Duration = Duration::from_secs(30);
/// Once an examination has taken this long, probes fail at once rather than queue behind it.
const HUNG_AFTER: Duration = Duration::from_secs(5);

/// The other servers, which one asks for shards when it rebuilds or copies one.
pub(crate) trait Peers: Sync {
    fn ask<'a>(&'a self, target: &'a Target, request: Request) -> BoxFuture<'a, Result<Reply, Failure>>;
}

/// A chunk server. It follows what happens to its directory: one that goes missing, is emptied or comes back is
/// noticed at the next probe.
pub struct Server {
    disk: Arc<dyn Disk>,
    watch: Arc<Watch>,
    zone: String,
    /// Tells this server from others while its drive is blank.
    instance: u64,
    open: ArcSwapOption<Service>,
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

    /// Probes the drive. It first gives it the label `format`, or shows it the prober's authority, if there is one.
    async fn examine(
        self: &Arc<Self>,
        format: Option<Label>,
        prober: Option<(Authority, Arc<Drive>)>,
    ) -> Result<(Report, Details), Failure> {
        if self.examining_since.lock().is_some_and(|since| since.elapsed() > HUNG_AFTER) {
            return Err(Failure::silence("from its drive, which is hung or still being opened"));
        }
        let (server, mut audited) = (self.clone(), self.examining.clone().lock_owned().await);
        blocking(move || {
            *server.examining_since.lock() = Some(Instant::now());
            if let Some((authority, drive)) = prober {
                // The report shows the prober if it was outranked.
                let _ = drive.check_authority(authority);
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

    /// Makes what is open match what is in the directory now, and reports on it.
    fn refresh(&self, format: Option<Label>, audited: &mut Instant) -> io::Result<(Report, Details)> {
        self.disk.lock()?;
        let read_only = self.disk.is_read_only();
        let mut label: Option<(Label, Level)> = register::read_with_level(&*self.disk, Register::Label)?;
        if let Some(new) = format {
            label = Some(self.write_label(label, new)?);
        }
        let before = self.open.load_full().filter(|open| Some(open.drive.label) == label.map(|(label, _)| label));
        let before = before.as_ref().map(|open| &*open.drive);
        if before.map_or(Ok(true), |drive| must_reopen(drive, read_only, audited))? {
            self.close();
            if let Some((label, level)) = label {
                let drive = Drive::open(self.disk.clone(), self.watch.clone(), label, level, before)?;
                self.open.store(Some(Arc::new(Service::start(drive)?)));
            }
        }
        self.report(read_only)
    }

    /// Labels a drive that is blank, or that already belongs to the same server of the same store. It keeps its level.
    fn write_label(&self, old: Option<(Label, Level)>, new: Label) -> io::Result<(Label, Level)> {
        if old.is_some_and(|(old, _)| old.store != new.store || old.server != new.server) {
            return Err(io::Error::other("the drive is not blank"));
        }
        self.close();
        let level = old.map(|(_, level)| level).unwrap_or_default();
        register::write_at_level(&*self.disk, Register::Label, &new, level)?;
        Ok((new, level))
    }

    /// Says how the drive is, and starts whatever upkeep is due.
    fn report(&self, read_only: bool) -> io::Result<(Report, Details)> {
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
                open.drive.checkpoint_if_idle();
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
                let prober = authority.zip(open.map(|open| open.drive.clone()));
                self.examine(None, prober).await.map(examined)
            }
            (Request::Format(label), _) => self.examine(Some(label), None).await.map(examined),
            (_, None) => Err(Failure::NoDrive("its drive is not the one that the map names".into())),
            (request, Some(open)) => open.handle(peers, envelope.epoch, request).await,
        }
    }
}

/// Whether what is in memory no longer fits the drive. It audits the files if that is due, and notes when.
fn must_reopen(drive: &Drive, read_only: bool, audited: &mut Instant) -> io::Result<bool> {
    let interval = Duration::from_secs(drive.engine.usage().bytes / BYTES_PER_SECOND_BETWEEN_AUDITS);
    let audit_due = audited.elapsed() >= interval.min(LONGEST_AUDIT_INTERVAL);
    if audit_due {
        *audited = Instant::now();
    }
    Ok(drive.read_only != read_only || drive.engine.index_damaged() || (audit_due && drive.was_tampered_with()?))
}
