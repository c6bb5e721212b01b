//! A child process that is always reaped, with its output kept in files and shown when a test fails.

use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command};
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::tool::{Output, Tool};
use crate::wait::{PATIENCE, wait_until};

const LINES_SHOWN: usize = 40;

/// A free port on a random loopback address. Since no one else uses that address, the port is still free when its
/// server restarts, and a server that is down is never mistaken for another test's.
pub fn unused_address() -> SocketAddr {
    let host = Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255));
    TcpListener::bind((host, 0)).and_then(|listener| listener.local_addr()).expect("a free loopback port")
}

/// A running program. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    files: TempDir,
}

impl Process {
    #[track_caller]
    pub(crate) fn spawn(tool: &Tool) -> Process {
        let files = TempDir::with_prefix("tomos-process-").unwrap();
        let file = |name| files.path().join(name);
        fs::create_dir(file("home")).unwrap();
        fs::write(file("stdin"), &tool.input).unwrap();
        let mut command = tool.command(&file("home"));
        command.stdin(File::open(file("stdin")).unwrap());
        command.stdout(File::create(file("stdout")).unwrap()).stderr(File::create(file("stderr")).unwrap());
        let child = spawn_from_lasting_thread(command).unwrap_or_else(|error| panic!("cannot run `{tool}`: {error}"));
        Process { name: tool.to_string(), child, files }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    /// Waits for a whole line of standard output that holds `marker`, and gives the word after it.
    #[track_caller]
    pub fn announced(&mut self, marker: &str) -> String {
        let mut word = None;
        wait_until(&format!("`{}` to print `{marker}`", self.name), || {
            let running = self.is_running();
            let stdout = self.stdout();
            let line = stdout.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'));
            word = line.map(|(line, _)| line.split_whitespace().next().unwrap_or_default().to_owned());
            assert!(running || word.is_some(), "`{}` ended before it was ready\n{}", self.name, self.stderr());
            word.is_some()
        });
        word.unwrap()
    }

    /// SIGKILL, and waits until it is gone.
    pub fn kill(&mut self) {
        // Both fail only if it has been reaped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// SIGSTOP: its connections stay open, and it answers nothing.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
    }

    /// SIGCONT.
    pub fn resume(&mut self) {
        self.signal(Signal::CONT);
    }

    /// SIGHUP.
    pub fn hang_up(&mut self) {
        self.signal(Signal::HUP);
    }

    /// SIGTERM, without waiting.
    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
    }

    /// SIGTERM, and expects it to exit with 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.terminate();
        assert_eq!(self.finish().code, Some(0), "the exit code of `{}` after SIGTERM", self.name);
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn finish(&mut self) -> Output {
        self.finish_within(PATIENCE)
    }

    #[track_caller]
    pub(crate) fn finish_within(&mut self, limit: Duration) -> Output {
        let started = Instant::now();
        while self.is_running() {
            assert!(started.elapsed() < limit, "gave up waiting for `{}` to end", self.name);
            thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(100)));
        }
        Output { code: self.child.wait().unwrap().code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// The most resident memory that it has had, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).expect("a running process");
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("a running process");
        peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        // The id of a reaped process may be someone else's by now.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.files.path().join(name)).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let ended = self.child.try_wait().ok().flatten().map(|status| format!(" ({status})")).unwrap_or_default();
        self.kill();
        let log = self.stderr();
        if thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- {}{ended}\n{}", self.name, lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n"));
        } else if let Some(at) = log.find("panicked at") {
            // A panic in a background task can leave every request looking fine.
            panic!("`{}` {}", self.name, &log[at..]);
        }
    }
}

/// The parent-death signal comes when the spawning *thread* ends, so one thread that never ends spawns everything.
fn spawn_from_lasting_thread(command: Command) -> io::Result<Child> {
    type Order = (Command, mpsc::Sender<io::Result<Child>>);
    static ORDERS: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
        let (sender, orders) = mpsc::channel::<Order>();
        thread::spawn(|| orders.into_iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn()))));
        sender
    });
    let (reply, child) = mpsc::channel();
    ORDERS.send((command, reply)).unwrap();
    child.recv().unwrap()
}
