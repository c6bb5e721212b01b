//! Which process a TCP connection belongs to, from `/proc`.

use std::fs;
use std::net::SocketAddr;

/// The one of `processes` that has the connection from `local` to `remote`.
pub(crate) fn owner(processes: &[u32], local: SocketAddr, remote: SocketAddr) -> Option<u32> {
    let ends = format!("{} {}", kernel_form(local)?, kernel_form(remote)?);
    let table = fs::read_to_string("/proc/net/tcp").ok()?;
    let inode = table.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(9)?;
    let socket = format!("socket:[{inode}]");
    processes.iter().copied().find(|process| {
        let mut files = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
        files.any(|file| fs::read_link(file.path()).is_ok_and(|target| target.as_os_str() == socket.as_str()))
    })
}

fn kernel_form(address: SocketAddr) -> Option<String> {
    let SocketAddr::V4(address) = address else { return None };
    Some(format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port()))
}
