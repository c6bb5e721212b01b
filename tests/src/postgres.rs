//! PostgreSQL instances of a test's own, from Debian's package.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::certificate::Certificate;
use crate::process::{Process, unused_address};
use crate::tool::Tool;
use crate::wait::{wait_for, wait_until};

const INSTALLATIONS: &str = "/usr/lib/postgresql";
/// Tests kill processes, never the machine, so flushes would only cost time.
const SETTINGS: &str =
    "-c fsync=off -c shared_buffers=32MB -c dynamic_shared_memory_type=mmap -c unix_socket_directories=";

/// One instance, which trusts the user `tomos` from any loopback address.
pub struct Postgres {
    process: Option<Process>,
    address: SocketAddr,
    directory: TempDir,
}

impl Postgres {
    /// A new, empty instance.
    pub fn start() -> Postgres {
        let mut postgres = Postgres::unstarted();
        postgres.tool("initdb").words("--no-sync --auth trust --username tomos --encoding UTF8 data").succeeds();
        let rules = "host all all 127.0.0.0/8 trust\nhost replication all 127.0.0.0/8 trust\n";
        fs::write(postgres.data().join("pg_hba.conf"), rules).unwrap();
        postgres.restart();
        postgres
    }

    /// A standby that must confirm each of this instance's commits from now on.
    pub fn synchronous_standby(&self) -> Postgres {
        let mut standby = Postgres::unstarted();
        let copy = standby.tool("pg_basebackup").words("--no-sync --checkpoint fast --write-recovery-conf -D data");
        copy.option("--dbname", self.url()).succeeds();
        standby.restart();
        self.set("synchronous_standby_names", "*");
        wait_until("a synchronous standby", || self.sql("select sync_state from pg_stat_replication") == "sync");
        standby
    }

    /// Makes a standby the primary.
    pub fn promote(&self) {
        assert_eq!(self.sql("select pg_promote()"), "t");
    }

    /// Accepts TLS with this certificate, which should be issued for the host of [`Postgres::address`].
    pub fn enable_tls(&self, files: &Certificate) {
        for (source, name) in [(&files.certificate, "server.crt"), (&files.key, "server.key")] {
            // The server insists on owning its key.
            let write = Tool::new("sh").args(["-c", "umask 077; cat > \"$0\""]).arg(self.data().join(name));
            write.stdin(fs::read(source).unwrap()).current_dir("/").unprivileged("postgres").succeeds();
        }
        self.set("ssl", "on");
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        Postgres::url_of(&[self.address])
    }

    /// A URL that names several hosts, or a proxy.
    pub fn url_of(addresses: &[SocketAddr]) -> String {
        let hosts: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
        format!("postgres://tomos@{}/postgres", hosts.join(","))
    }

    /// Makes another empty database in this instance, and gives its URL.
    pub fn create_database(&self, name: &str) -> String {
        self.sql(&format!("create database {name}"));
        format!("postgres://tomos@{}/{name}", self.address)
    }

    /// Runs a statement, and gives its rows as `psql` prints them unaligned.
    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.psql(statement).succeeds().trim().into()
    }

    /// SIGKILL, for the server and all its backends.
    pub fn kill(&mut self) {
        let Some(mut process) = self.process.take() else { return };
        // While the server is stopped it neither starts nor reaps a backend, so these ids stay its children's.
        process.pause();
        for backend in Tool::new("pgrep").option("-P", process.id().to_string()).run().stdout.lines() {
            let _ = kill_process(Pid::from_raw(backend.parse().unwrap()).unwrap(), Signal::KILL);
        }
    }

    /// Shuts it down abruptly if it runs, and starts it on the same port.
    pub fn restart(&mut self) {
        self.quit();
        let listen = format!("-D data -h {} -p {}", self.address.ip(), self.address.port());
        let mut process = self.tool("postgres").words(&listen).words(SETTINGS).spawn();
        wait_for("PostgreSQL to start", || {
            if !process.is_running() {
                // Killed backends hold the old shared memory until they are gone.
                let log = process.stderr();
                process = self.tool("postgres").words(&listen).words(SETTINGS).spawn();
                return Err(log);
            }
            let answer = self.psql("select 1").run();
            if answer.code == Some(0) { Ok(()) } else { Err(answer.stderr) }
        });
        self.process = Some(process);
    }

    fn unstarted() -> Postgres {
        let directory = TempDir::with_prefix("tomos-postgres-").unwrap();
        if rustix::process::geteuid().is_root() {
            Tool::new("chown").arg("postgres").arg(directory.path()).succeeds();
        }
        Postgres { process: None, address: unused_address(), directory }
    }

    fn quit(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::QUIT);
            process.finish();
        }
    }

    /// Changes a setting of the whole instance, by a reload.
    pub fn set(&self, setting: &str, value: &str) {
        self.sql(&format!("alter system set {setting} = '{value}'"));
        self.sql("select pg_reload_conf()");
        wait_until("PostgreSQL to reload", || self.sql(&format!("show {setting}")) == value);
    }

    fn data(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    fn psql(&self, statement: &str) -> Tool {
        Tool::new(program("psql")).words("--no-psqlrc --tuples-only --no-align -c").arg(statement).arg(self.url())
    }

    fn tool(&self, name: &str) -> Tool {
        Tool::new(program(name)).current_dir(self.directory.path()).unprivileged("postgres")
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.quit();
    }
}

/// Debian keeps the server's programs off `PATH`.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir(INSTALLATIONS).into_iter().flatten().flatten().map(|entry| entry.path().join("bin"));
    let newest = versions.filter(|bin| bin.join("postgres").is_file()).max();
    newest.expect("PostgreSQL is missing: run `tests/run install` first").join(name)
}
