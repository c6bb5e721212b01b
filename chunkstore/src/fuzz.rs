//! Entry points for `cargo fuzz`. Each seals its input with the right checksum or tag, which a fuzzer could not guess.

use std::sync::{Arc, LazyLock};

use tomos_codec::Layout;

use crate::checksum::crc32c;
use crate::disk::{Disk, FileName, SimulatedDisk};
use crate::engine::Engine;
use crate::engine::record::{Header, Site};
use crate::ids::Epoch;
use crate::message::{Carrier, Envelope, Failure, Reply, Request};
use crate::{Cluster, net};

/// A segment of any bytes is replayed, read and compacted.
pub fn records(bytes: &[u8]) {
    let (site, mut segment) = (Site { nonce: 0, segment: 0, offset: 0 }, [b"\xd4SH\x01", bytes].concat());
    if let Some(known) = segment.get(32..35) {
        let len = 36 + 4 * known.iter().map(|byte| byte.count_ones() as usize).sum::<usize>();
        let checksum = crc32c(&[&[0; 16], &segment[..len.min(segment.len())]]);
        segment.splice(len.min(segment.len())..len.min(segment.len()), checksum.to_le_bytes());
    }
    if let Some(header) = Header::parse(&segment, site) {
        assert_eq!(Header::parse(&header.encode(site), site), Some(header));
    }
    let disk = SimulatedDisk::new(0, 1 << 20);
    disk.create(FileName::Segment(0)).unwrap().write(0, &[&segment]).unwrap();
    let engine = Engine::open(Arc::new(disk), 0, false, Default::default()).unwrap();
    engine.scan(0, |entry| engine.check(entry.id(), false).unwrap().is_some()).unwrap();
    engine.compact(0, || ()).unwrap();
}

/// Any bytes are taken as a greeting, as a frame, as a reply, and as a request that a server then answers.
pub fn protocol(bytes: &[u8]) {
    static SERVERS: LazyLock<(tokio::runtime::Runtime, Arc<Cluster>)> = LazyLock::new(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let cluster = runtime.block_on(Cluster::simulated(3, Layout::new(2, 1).unwrap())).0;
        (runtime, cluster)
    });
    let (runtime, cluster) = &*SERVERS;
    runtime.block_on(net::take_as_wire(bytes));
    let _ = postcard::from_bytes::<Result<Reply, Failure>>(bytes);
    let Ok((request, rest)) = postcard::take_from_bytes::<Request>(bytes) else { return };
    let member = cluster.map().members[0].clone();
    let mut call = (Envelope { server: member.id, drive: member.drive, epoch: Epoch(u64::MAX) }, request);
    call.payload().into_iter().for_each(|payload| *payload = rest.to_vec().into());
    let _ = runtime.block_on(cluster.network().answer(None, crate::Level::CURRENT, call.0, call.1));
}
