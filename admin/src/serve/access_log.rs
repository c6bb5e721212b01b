//! Writing the access log on a thread of its own, so that a slow disk or pipe holds up no request.

use std::fs::OpenOptions;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tomos_gateway::Timestamp;
use tomos_gateway::s3::AccessLog;

/// Lines beyond this are dropped, and a later line says how many.
const MAX_WAITING_BYTES: usize = 16 << 20;

enum Message {
    Line(String),
    Reopen,
    Flush(oneshot::Sender<()>),
}

#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    dropped: AtomicU64,
}

pub(super) struct Writer(Sender<Message>);

fn open(path: &Path) -> io::Result<BufWriter<Box<dyn Write + Send>>> {
    Ok(BufWriter::new(match path.to_str() {
        Some("-") => Box::new(io::stdout()),
        _ => Box::new(OpenOptions::new().append(true).create(true).mode(0o640).open(path)?),
    }))
}

fn write_all(path: &Path, mut file: BufWriter<Box<dyn Write + Send>>, messages: &Receiver<Message>, backlog: &Backlog) {
    let mut is_failing = false;
    while let Ok(first) = messages.recv() {
        let mut outcome = Ok(());
        for message in [first].into_iter().chain(messages.try_iter()) {
            let dropped = backlog.dropped.swap(0, Relaxed);
            if dropped > 0 && writeln!(file, r#"{{"time":"{}","dropped":{dropped}}}"#, Timestamp::now()).is_err() {
                backlog.dropped.fetch_add(dropped, Relaxed);
            }
            outcome = outcome.and(match message {
                Message::Line(line) => {
                    backlog.bytes.fetch_sub(line.len(), Relaxed);
                    file.write_all((line + "\n").as_bytes()).inspect_err(|_| _ = backlog.dropped.fetch_add(1, Relaxed))
                }
                Message::Reopen => open(path).map(|new| file = new),
                Message::Flush(done) => file.flush().map(|()| _ = done.send(())),
            });
        }
        let outcome = outcome.and(file.flush());
        if let (Err(error), false) = (&outcome, is_failing) {
            tracing::warn!(%error, file = %path.display(), "cannot write the access log");
        }
        is_failing = outcome.is_err();
    }
}

/// Opens the log. SIGHUP opens it again, for rotation.
pub(super) fn start(path: PathBuf) -> anyhow::Result<(AccessLog, Writer)> {
    let file = open(&path).with_context(|| format!("cannot open the access log {}", path.display()))?;
    let ((sender, messages), backlog) = (channel(), Arc::<Backlog>::default());
    let (shared, reopener, writer) = (backlog.clone(), sender.clone(), Writer(sender.clone()));
    std::thread::Builder::new().name("access-log".into()).spawn(move || write_all(&path, file, &messages, &shared))?;
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move { while hangups.recv().await.is_some() && reopener.send(Message::Reopen).is_ok() {} });
    let log = AccessLog::new(move |line| {
        if backlog.bytes.load(Relaxed) > MAX_WAITING_BYTES {
            backlog.dropped.fetch_add(1, Relaxed);
        } else {
            backlog.bytes.fetch_add(line.len(), Relaxed);
            let _ = sender.send(Message::Line(line));
        }
    });
    Ok((log, writer))
}

impl Writer {
    /// Returns once the lines so far have been written, or have failed.
    pub(super) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        let _ = self.0.send(Message::Flush(done));
        let _ = flushed.await;
    }
}
