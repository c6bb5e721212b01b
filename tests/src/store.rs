//! A whole store in a temporary directory: gateways, drives, chunk servers and a database.

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use tempfile::TempDir;

use crate::certificate::Authority;
use crate::chunk_server::ChunkServer;
use crate::drive::Drive;
use crate::gateway::{ACCESS_KEY, Gateway, SECRET_KEY};
use crate::postgres::Postgres;
use crate::process::unused_address;
use crate::tool::Tool;

/// What the gateways and chunk servers of every test store share.
pub const CLUSTER_SECRET: &str = "a-made-up-cluster-secret-for-the-tests";

/// The shape of a store. With no drives and no servers, `serve` makes its own six drives in its state directory.
#[derive(Default)]
pub struct StoreBuilder {
    drives: usize,
    zones: Vec<Option<String>>,
    extra_gateways: usize,
    postgres: bool,
    proxied: bool,
    tls: bool,
    cluster_tls: bool,
    flags: String,
    env: Vec<(String, String)>,
    binary: Option<PathBuf>,
}

impl StoreBuilder {
    /// Local drives, outside the state directory.
    pub fn drives(self, drives: usize) -> Self {
        Self { drives, ..self }
    }

    /// `chunk-server` processes.
    pub fn servers(self, count: usize) -> Self {
        Self { zones: vec![None; count], ..self }
    }

    /// One `chunk-server` process for each entry, in that zone.
    pub fn servers_in_zones(self, zones: &[&str]) -> Self {
        Self { zones: zones.iter().map(|&zone| Some(zone.into())).collect(), ..self }
    }

    /// Puts a [`crate::Proxy`] before each chunk server.
    pub fn proxied(self) -> Self {
        Self { proxied: true, ..self }
    }

    /// Keeps the catalog in a PostgreSQL instance of the store's own.
    pub fn postgres(self) -> Self {
        Self { postgres: true, ..self }
    }

    /// Several gateways on PostgreSQL. They need `servers`, not `drives`.
    pub fn gateways(self, count: usize) -> Self {
        Self { extra_gateways: count - 1, ..self.postgres() }
    }

    /// Serves HTTPS, which the external clients are told to trust.
    pub fn tls(self) -> Self {
        Self { tls: true, ..self }
    }

    /// Runs the cluster protocol over TLS.
    pub fn cluster_tls(self) -> Self {
        Self { cluster_tls: true, ..self }
    }

    /// More flags for `serve`, separated by spaces.
    pub fn flags(self, flags: &str) -> Self {
        Self { flags: format!("{} {flags}", self.flags), ..self }
    }

    /// Gives every object shards of its own at once, for tests of what happens to shards.
    pub fn unpacked(self) -> Self {
        self.env("TOMOS_PACK_BELOW", "0")
    }

    /// Runs this `tomos` for every server and gateway.
    pub fn binary(self, binary: PathBuf) -> Self {
        Self { binary: Some(binary), ..self }
    }

    /// A variable for `serve`.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Starts everything and waits until it is ready.
    pub fn start(self) -> Store {
        let mut store = self.start_without_gateway();
        for _ in 0..=store.shape.extra_gateways {
            store.add_gateway(|serve| serve);
        }
        store
    }

    /// Starts all but `serve`, for tests that run [`Store::serve_command`] themselves.
    pub fn start_without_gateway(self) -> Store {
        let scratch = TempDir::with_prefix("tomos-store-").unwrap();
        let mut store = Store {
            gateways: Vec::new(),
            servers: Vec::new(),
            drives: (0..self.drives).map(|n| Drive::create(scratch.path().join(format!("drive-{n}")))).collect(),
            postgres: self.postgres.then(Postgres::start),
            authority: (self.tls || self.cluster_tls).then(Authority::generate),
            shape: self,
            scratch,
        };
        for zone in store.shape.zones.clone() {
            store.start_server(zone.as_deref());
        }
        store
    }
}

/// A running store, with the methods of its first [`Gateway`].
pub struct Store {
    pub gateways: Vec<Gateway>,
    pub servers: Vec<ChunkServer>,
    pub drives: Vec<Drive>,
    pub postgres: Option<Postgres>,
    authority: Option<Authority>,
    shape: StoreBuilder,
    scratch: TempDir,
}

impl Store {
    pub fn builder() -> StoreBuilder {
        StoreBuilder::default()
    }

    /// One `tomos serve` with six local drives.
    pub fn start() -> Store {
        Store::builder().drives(6).start()
    }

    /// The same, with [`StoreBuilder::unpacked`].
    pub fn start_unpacked() -> Store {
        Store::builder().drives(6).unpacked().start()
    }

    /// A path in the store's temporary directory, for a test's own files.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// The `tomos serve` that the next gateway would run: on free ports, with the drives and servers of the first.
    pub fn serve_command(&self) -> Tool {
        let mut serve = self
            .tomos()
            .arg("serve")
            .arg(self.next_state_dir())
            .words("--listen 127.0.0.1:0 --admin-listen 127.0.0.1:0")
            .words(&self.shape.flags)
            .env("TOMOS_ACCESS_KEY", ACCESS_KEY)
            .env("TOMOS_SECRET_KEY", SECRET_KEY)
            .env("TOMOS_CLUSTER_SECRET", CLUSTER_SECRET);
        for drive in &self.drives {
            serve = serve.arg("--drive").arg(&drive.path);
        }
        for server in self.servers.iter().take(self.shape.zones.len()) {
            serve = serve.arg("--chunk-server").arg(server.address());
        }
        if let Some(postgres) = &self.postgres {
            serve = serve.option("--catalog", postgres.url());
        }
        let serve = self.shape.env.iter().fold(serve, |serve, (name, value)| serve.env(name, value));
        self.with_cluster_tls(serve, [127, 0, 0, 1].into())
    }

    /// Starts one more gateway, from [`Store::serve_command`] as `adjust` leaves it.
    pub fn add_gateway(&mut self, adjust: impl FnOnce(Tool) -> Tool) -> &mut Gateway {
        let tls = self.authority.as_ref().filter(|_| self.shape.tls);
        self.gateways.push(Gateway::start(adjust(self.serve_command()), self.next_state_dir(), tls));
        self.gateways.last_mut().unwrap()
    }

    /// Starts one more chunk server, which the store does not know of yet.
    pub fn start_server(&mut self, zone: Option<&str>) -> &mut ChunkServer {
        let drive = Drive::create(self.path(&format!("server-{}", self.servers.len())));
        let listen = unused_address();
        let command = self
            .tomos()
            .arg("chunk-server")
            .arg(&drive.path)
            .option("--listen", listen.to_string())
            .args(zone.iter().flat_map(|&zone| ["--zone", zone]))
            .env("TOMOS_CLUSTER_SECRET", CLUSTER_SECRET);
        let command = self.with_cluster_tls(command, listen.ip());
        self.servers.push(ChunkServer::start(command, drive, listen, self.shape.proxied));
        self.servers.last_mut().unwrap()
    }

    /// Starts one more chunk server, adds it with `tomos server add`, and gives its address.
    pub fn add_server(&mut self, zone: Option<&str>) -> String {
        let address = self.start_server(zone).address();
        self.cli("server add").arg(&address).succeeds();
        address
    }

    /// Kills these chunk servers, by their place in [`Store::servers`].
    pub fn kill_servers(&mut self, which: &[usize]) {
        which.iter().for_each(|&n| self.servers[n].kill());
    }

    /// Kills the first gateway, and deletes its state directory and the journal on every local drive. Only the copies
    /// of the catalog are left.
    pub fn lose_journal_and_state(&mut self) {
        self.kill();
        std::fs::remove_dir_all(&self.state_dir).unwrap();
        self.drives.iter().for_each(|drive| drive.delete_files_of("journal"));
    }

    /// Starts each chunk server that is not running, and waits until the first gateway sees it.
    pub fn revive_servers(&mut self) {
        for server in &mut self.servers {
            if !server.is_running() {
                server.restart();
            }
        }
        self.wait_until_servers_answer();
    }

    /// Waits until the first gateway sees no server as down.
    pub fn wait_until_servers_answer(&self) {
        self.wait_for_status("every server to answer", |status| {
            status["servers"].as_array().unwrap().iter().all(|server| server["state"] != "down")
        });
    }

    /// The state directory of the next gateway.
    pub fn next_state_dir(&self) -> PathBuf {
        self.path(&format!("state-{}", self.gateways.len()))
    }

    fn tomos(&self) -> Tool {
        self.shape.binary.iter().fold(Tool::tomos(), Tool::with_program)
    }

    fn with_cluster_tls(&self, command: Tool, host: std::net::IpAddr) -> Tool {
        match &self.authority {
            Some(authority) if self.shape.cluster_tls => authority.issue(host).secure_cluster(command),
            _ => command,
        }
    }
}

impl Deref for Store {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateways[0]
    }
}

impl DerefMut for Store {
    fn deref_mut(&mut self) -> &mut Gateway {
        &mut self.gateways[0]
    }
}
