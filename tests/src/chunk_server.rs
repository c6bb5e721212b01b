//! One `tomos chunk-server` process.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};

use crate::drive::Drive;
use crate::process::Process;
use crate::proxy::Proxy;
use crate::tool::Tool;

/// A chunk server, with the methods of its [`Process`].
pub struct ChunkServer {
    process: Process,
    /// What [`ChunkServer::restart`] runs.
    pub command: Tool,
    pub drive: Drive,
    /// Where the process itself listens.
    pub listen: SocketAddr,
    proxy: Option<Proxy>,
}

impl ChunkServer {
    /// Runs `command`, which names `drive` and `listen`, and waits until it is ready.
    pub(crate) fn start(command: Tool, drive: Drive, listen: SocketAddr, proxied: bool) -> ChunkServer {
        let process = launch(&command);
        ChunkServer { process, command, drive, listen, proxy: proxied.then(|| Proxy::to(listen)) }
    }

    /// The address under which the store knows it: its proxy's, if it has one.
    pub fn address(&self) -> String {
        self.proxy.as_ref().map_or(self.listen, Proxy::address).to_string()
    }

    /// The proxy through which everyone reaches it.
    pub fn proxy(&self) -> &Proxy {
        self.proxy.as_ref().expect("a store built with `proxied()`")
    }

    /// Kills it if it runs, and starts it on the same port.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.command);
    }

    /// Kills it, empties its drive and starts it again.
    pub fn replace_disk(&mut self) {
        self.process.kill();
        self.drive.empty();
        self.restart();
    }
}

fn launch(command: &Tool) -> Process {
    let mut process = command.spawn();
    process.announced("Listening: ");
    process
}

impl Deref for ChunkServer {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for ChunkServer {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
