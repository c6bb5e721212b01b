//! A TCP proxy that counts and records what crosses a link, and can cut it.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use crate::sockets;

/// A link to one server. Dropping it closes every connection.
pub struct Proxy {
    address: SocketAddr,
    link: Arc<Link>,
}

#[derive(Default)]
struct Link {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    cut: bool,
    closed: bool,
    /// Nothing passes once this many bytes have, in both directions together.
    stall_at: Option<u64>,
    to_server: u64,
    from_server: u64,
    /// The processes whose share of `from_server` is wanted, and each one's share. `None` is everyone else.
    watched: Vec<u32>,
    received: HashMap<Option<u32>, u64>,
    recording: Option<Vec<u8>>,
    sockets: Vec<std::sync::Weak<TcpStream>>,
}

impl State {
    fn stalled(&self) -> bool {
        self.stall_at.is_some_and(|limit| self.to_server + self.from_server >= limit)
    }
}

impl Proxy {
    /// Listens on another port of the server's host, so that its certificate still fits.
    pub fn to(server: SocketAddr) -> Proxy {
        let listener = TcpListener::bind((server.ip(), 0)).unwrap();
        let proxy = Proxy { address: listener.local_addr().unwrap(), link: Arc::default() };
        let link = proxy.link.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !link.state().closed) {
                link.connect(client, server);
            }
        });
        proxy
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn bytes_to_server(&self) -> u64 {
        self.link.state().to_server
    }

    pub fn bytes_from_server(&self) -> u64 {
        self.link.state().from_server
    }

    /// From now on, tells apart what the server sends to each of these processes.
    pub fn watch(&self, processes: &[u32]) {
        self.link.state().watched = processes.into();
    }

    /// What the server has sent to this process since [`Proxy::watch`], with all whose receiver is not known.
    pub fn bytes_received_by(&self, process: u32) -> u64 {
        let state = self.link.state();
        [Some(process), None].iter().filter_map(|receiver| state.received.get(receiver)).sum()
    }

    /// Closes every connection, and each new one, until [`Proxy::heal`].
    pub fn cut(&self) {
        self.link.change(|state| state.cut = true);
        self.drop_connections();
    }

    /// Closes the connections that are open now.
    pub fn drop_connections(&self) {
        self.link.change(|state| {
            for socket in state.sockets.drain(..).filter_map(|socket| socket.upgrade()) {
                let _ = socket.shutdown(Shutdown::Both);
            }
        });
    }

    /// Lets about `bytes` more pass, then holds everything back with the connections open, until [`Proxy::heal`].
    pub fn stall_after(&self, bytes: u64) {
        self.link.change(|state| state.stall_at = Some(state.to_server + state.from_server + bytes));
    }

    pub fn is_stalled(&self) -> bool {
        self.link.state().stalled()
    }

    pub fn heal(&self) {
        self.link.change(|state| (state.cut, state.stall_at) = (false, None));
    }

    /// Keeps a copy of all that passes from now on.
    pub fn record(&self) {
        self.link.state().recording = Some(Vec::new());
    }

    /// Whether these bytes have passed since [`Proxy::record`].
    pub fn has_carried(&self, needle: &[u8]) -> bool {
        memchr::memmem::find(self.link.state().recording.as_ref().expect("a recording proxy"), needle).is_some()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.link.state().closed = true;
        self.cut();
        // Wakes the accepting thread, so that it ends.
        let _ = TcpStream::connect(self.address);
    }
}

impl Link {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.changed.notify_all();
    }

    fn connect(self: &Arc<Link>, client: TcpStream, server: SocketAddr) {
        let Ok(server) = TcpStream::connect(server) else { return };
        let (client, server) = (Arc::new(client), Arc::new(server));
        let mut state = self.state();
        if state.cut {
            return;
        }
        for (from, to, to_server) in [(client.clone(), server.clone(), true), (server, client, false)] {
            let _ = from.set_nodelay(true);
            state.sockets.push(Arc::downgrade(&from));
            let link = self.clone();
            thread::spawn(move || link.carry(&from, &to, to_server));
        }
    }

    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream, to_server: bool) {
        let (mut buffer, mut receiver) = (vec![0; 64 * 1024], None);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            let mut state = self.changed.wait_while(self.state(), |state| state.stalled() && !state.cut).unwrap();
            *(if to_server { &mut state.to_server } else { &mut state.from_server }) += len as u64;
            if !to_server && !state.watched.is_empty() {
                // Once for each connection, since it takes long on a machine with many sockets.
                let owner = || sockets::owner(&state.watched, to.peer_addr().ok()?, to.local_addr().ok()?);
                let receiver = *receiver.get_or_insert_with(owner);
                *state.received.entry(receiver).or_default() += len as u64;
            }
            if let Some(recording) = &mut state.recording {
                recording.extend_from_slice(&buffer[..len]);
            }
            drop(state);
            if to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
