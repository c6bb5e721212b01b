//! Writing, reading and re-projecting chunks on simulated servers.

use std::sync::Arc;

use tomos_codec::{Codec, Layout};

use super::{ChunkEncoder, Cluster, EncodedChunk, WriteError};
use crate::disk::{Disk, Faults, FileName, SimulatedDisk};
use crate::ids::{BlobId, ChunkId, EncodingId, LeaseId, ServerId};
use crate::map::Map;
use crate::message::{Authority, Failure, Reply, Request};
use crate::shard::Chunk;

fn layout(text: &str) -> Layout {
    text.parse().unwrap()
}

fn bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn encode(codec: Codec, layout: Layout, len: usize) -> EncodedChunk {
    let blob = BlobId { lease: LeaseId(codec as u64), serial: len as u32 };
    let mut encoder = ChunkEncoder::new(ChunkId { blob, index: 0, encoding: EncodingId(0) }, codec, layout, len);
    bytes(len).chunks(50_000).for_each(|piece| encoder.push(piece));
    encoder.finish()
}

async fn store(cluster: &Cluster, codec: Codec, layout: Layout, len: usize) -> Chunk {
    let encoded = encode(codec, layout, len);
    cluster.write(&encoded, false).await.unwrap();
    encoded.chunk
}

fn row(map: &Map, chunk: Chunk) -> Vec<ServerId> {
    map.groups[map.group_of(chunk.id.position())].row.clone()
}

fn unplug(disks: &[SimulatedDisk], server: ServerId) {
    disks[server.0 as usize].set_faults(Faults { power_cut_after: Some(0), ..Faults::default() });
}

async fn read_all(cluster: &Arc<Cluster>, chunk: Chunk) -> Option<Vec<u8>> {
    cluster.read(chunk, 0..chunk.len as usize).await.ok().map(|pieces| pieces.concat())
}

#[tokio::test]
async fn any_range_reads_right_with_up_to_m_servers_gone_and_fails_past_that() {
    let mut random = fastrand::Rng::with_seed(1);
    for codec in Codec::ALL {
        for len in [1, 33, 4096, 128 << 10, 300_001] {
            let (cluster, disks) = Cluster::simulated(6, layout("4+2")).await;
            let (chunk, all) = (store(&cluster, codec, layout("4+2"), len).await, bytes(len));
            let mut doomed = row(&cluster.map(), chunk);
            random.shuffle(&mut doomed[1..]);
            for &server in &doomed[..3] {
                assert_eq!(read_all(&cluster, chunk).await.as_ref(), Some(&all));
                for _ in 0..8 {
                    let start = random.usize(..len);
                    let range = start..random.usize(start + 1..=len);
                    assert_eq!(cluster.read(chunk, range.clone()).await.unwrap().concat(), all[range]);
                }
                unplug(&disks, server);
            }
            assert_eq!(read_all(&cluster, chunk).await, None);
        }
    }
}

#[tokio::test]
async fn damage_in_different_stripes_of_many_shards_still_reads() {
    let (cluster, disks) = Cluster::simulated(6, layout("4+2")).await;
    let chunk = store(&cluster, Codec::Mojette, layout("4+2"), 4 << 20).await;
    disks.iter().for_each(|disk| disk.flip_bits(1, |name| matches!(name, FileName::Segment(_))));
    assert_eq!(read_all(&cluster, chunk).await, Some(bytes(4 << 20)));
}

#[tokio::test]
async fn a_write_takes_a_spare_then_narrows_then_fails() {
    let (cluster, disks) = Cluster::simulated(7, layout("4+2")).await;
    let encoded = encode(Codec::Mojette, layout("4+2"), 5000);
    let row = row(&cluster.map(), encoded.chunk);
    unplug(&disks, row[1]);
    assert_eq!(cluster.write(&encoded, false).await.unwrap()[1].0, row[6]);
    assert_eq!(read_all(&cluster, encoded.chunk).await, Some(bytes(5000)));

    unplug(&disks, row[2]);
    let encoded = encode(Codec::Rs, layout("4+2"), 6000);
    assert!(matches!(cluster.write(&encoded, false).await, Err(WriteError::Narrow(to)) if to == layout("3+2")));
    let id = ChunkId { encoding: EncodingId(1), ..encoded.chunk.id };
    let narrow = encoded.recode(id, layout("3+2")).unwrap();
    cluster.write(&narrow, true).await.unwrap();
    assert_eq!(read_all(&cluster, narrow.chunk).await, Some(bytes(6000)));

    row[3..6].iter().for_each(|&server| unplug(&disks, server));
    let refused = cluster.write(&encode(Codec::Rs, layout("1+2"), 7000), false).await;
    assert!(matches!(refused, Err(WriteError::Unavailable(_))));
}

#[tokio::test]
async fn a_chain_rebuilds_a_lost_shard_and_a_parity_that_never_existed() {
    for codec in Codec::ALL {
        let (cluster, disks) = Cluster::simulated(8, layout("4+3")).await;
        let (map, chunk) = (cluster.map(), store(&cluster, codec, layout("4+2"), 300_001).await);
        let row = row(&map, chunk);
        let survivors = |numbers: [u8; 4]| numbers.map(|index| (row[usize::from(index)], index));
        cluster.rebuild(&map, row[7], chunk.shard(1), &survivors([5, 0, 4, 2])).await.unwrap();
        cluster.rebuild(&map, row[6], chunk.shard(6), &survivors([0, 3, 4, 5])).await.unwrap();
        row[..4].iter().for_each(|&server| unplug(&disks, server));
        assert_eq!(read_all(&cluster, chunk).await, Some(bytes(300_001)));
    }
}

#[tokio::test]
async fn a_chain_blames_the_survivor_that_is_corrupt() {
    let (cluster, disks) = Cluster::simulated(7, layout("4+2")).await;
    let (map, chunk) = (cluster.map(), store(&cluster, Codec::Mojette, layout("4+2"), 200_000).await);
    let row = row(&map, chunk);
    disks[row[2].0 as usize].flip_bits(1, |name| matches!(name, FileName::Segment(_)));
    let survivors = [1, 2, 3, 4].map(|index| (row[index], index as u8));
    let refused = cluster.rebuild(&map, row[6], chunk.shard(0), &survivors).await;
    assert!(matches!(refused, Err(Failure::Survivor(server, _)) if server == row[2]));
    assert!(cluster.stat(&map, row[2], vec![chunk.id]).await.unwrap()[0].unwrap().damaged);
}

#[tokio::test]
async fn a_rebuilt_shard_that_contradicts_its_siblings_is_not_stored() {
    let (cluster, _disks) = Cluster::simulated(7, layout("4+2")).await;
    let (map, chunk) = (cluster.map(), store(&cluster, Codec::Rs, layout("4+2"), 9000).await);
    let row = row(&map, chunk);
    // Other bytes under the same name, with checksums that are right for them.
    let mut impostor = ChunkEncoder::new(chunk.id, chunk.codec, chunk.layout, 9000);
    impostor.push(&[1; 9000]);
    let stored = Box::new(impostor.finish().shards.swap_remove(2));
    cluster.call(&map, row[2], Request::Put { stored, notable: false }).await.unwrap();
    let survivors = [1, 2, 3, 4].map(|index| (row[index], index as u8));
    assert_eq!(cluster.rebuild(&map, row[6], chunk.shard(0), &survivors).await, Err(Failure::Mismatch));
    assert_eq!(cluster.stat(&map, row[6], vec![chunk.id]).await.unwrap(), [None]);
}

#[tokio::test]
async fn an_old_map_is_corrected_by_the_first_server_asked() {
    let (cluster, _disks) = Cluster::simulated(7, layout("4+2")).await;
    let (stale, mut map) = (Cluster::new(cluster.network().clone(), cluster.map()), Map::clone(&cluster.map()));
    map.groups.iter_mut().for_each(|group| group.row.swap(0, 6));
    map.epoch.0 += 1;
    let map = Arc::new(map);
    for member in &map.members {
        cluster.install(&map, member.id).await.unwrap();
    }
    let encoded = encode(Codec::Mojette, layout("4+2"), 100);
    let written: Vec<_> = stale.write(&encoded, false).await.unwrap().into_iter().map(|(server, _)| server).collect();
    assert_eq!((stale.map().epoch, &written[..]), (map.epoch, &row(&map, encoded.chunk)[..6]));
}

#[tokio::test]
async fn a_server_deletes_nothing_for_a_lower_authority() {
    let (cluster, _disks) = Cluster::simulated(1, layout("1+0")).await;
    let (map, chunk) = (cluster.map(), store(&cluster, Codec::Rs, layout("1+0"), 10).await);
    let (server, seen) = (ServerId(0), Authority { incarnation: 1, term: 5, commits: 50 });
    cluster.probe(server, Some(seen)).await;
    for lower in [Authority { term: 4, ..seen }, Authority { commits: 49, term: 6, ..seen }, Authority::default()] {
        assert_eq!(cluster.delete(&map, server, lower, &[(chunk.id, None)]).await, Err(Failure::Outranked));
    }
    assert!(read_all(&cluster, chunk).await.is_some());
    cluster.delete(&map, server, seen, &[(chunk.id, None)]).await.unwrap();
    assert!(read_all(&cluster, chunk).await.is_none());
}

#[tokio::test]
async fn a_drive_whose_write_failed_is_not_reported_as_full() {
    let (cluster, disks) = Cluster::simulated(3, layout("2+1")).await;
    disks[0].set_faults(Faults { write_errors: 1.0, ..Faults::default() });
    assert!(cluster.write(&encode(Codec::Rs, layout("2+1"), 100), false).await.is_err());
    let map = cluster.map();
    let probed = cluster.call(&map, ServerId(0), Request::Probe(None)).await;
    assert!(matches!(probed, Ok(Reply::Examined(report, _)) if report.write_problem.is_some() && !report.is_full()));
}

#[tokio::test]
async fn bad_blocks_are_patched_from_siblings_that_are_damaged_elsewhere() {
    for codec in Codec::ALL {
        let (cluster, disks) = Cluster::simulated(6, layout("4+2")).await;
        let (map, chunk) = (cluster.map(), store(&cluster, codec, layout("4+2"), 2 << 20).await);
        let row = row(&map, chunk);
        // Neighbouring stripes, so that no run of bad blocks has `k` siblings to draw on. The last loses its header.
        for (index, server) in row.iter().enumerate() {
            let segment = disks[server.0 as usize].open(FileName::Segment(1)).unwrap();
            let stripes = if index == 5 { 0..0 } else { index..index + 2 };
            let offsets =
                stripes.map(|at| 200 + chunk.shard(index).span(at..at + 1).start).chain((index == 5).then_some(9));
            offsets.for_each(|offset| segment.write(offset as u64, &[b"rot"]).unwrap());
            segment.sync().unwrap();
        }
        for (index, &server) in row.iter().enumerate() {
            assert!(cluster.verify(&map, server, vec![chunk.id]).await.unwrap()[0].unwrap().damaged);
            let siblings: Vec<_> = row.iter().copied().zip(0..).filter(|it| usize::from(it.1) != index).collect();
            assert!(cluster.patch(&map, server, chunk.id, &siblings).await.unwrap() < 70_000);
            assert!(!cluster.verify(&map, server, vec![chunk.id]).await.unwrap()[0].unwrap().damaged);
        }
        row[..2].iter().for_each(|&server| unplug(&disks, server));
        assert_eq!(read_all(&cluster, chunk).await, Some(bytes(2 << 20)));
    }
}

#[tokio::test]
async fn a_drive_that_cannot_read_a_rebuilt_shard_back_is_not_trusted_with_it() {
    let (cluster, disks) = Cluster::simulated(7, layout("4+2")).await;
    let (map, chunk) = (cluster.map(), store(&cluster, Codec::Rs, layout("4+2"), 9000).await);
    let row = row(&map, chunk);
    let (survivors, spare) = ([1, 2, 3, 4].map(|index| (row[index], index as u8)), &disks[row[6].0 as usize]);
    spare.set_faults(Faults { read_errors: 1.0, ..Faults::default() });
    assert!(matches!(cluster.rebuild(&map, row[6], chunk.shard(0), &survivors).await, Err(Failure::Disk(_))));
    spare.set_faults(Faults::default());
    cluster.probe(row[6], None).await;
    assert!(cluster.stat(&map, row[6], vec![chunk.id]).await.unwrap()[0].unwrap().damaged);
    assert!(!cluster.is_writable(row[6]) && cluster.condition(row[6]).unwrap().details.vitals.read_errors > 0);
}
