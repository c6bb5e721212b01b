//! The cluster protocol's handshake and frames, and a server's answer to any request at all.

use proptest::prelude::*;
use ring::hmac;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tomos_codec::{Codec, Layout};

use super::frame::{Frames, Signer, send_all};
use super::handshake::{as_client, as_server};
use crate::ids::{BlobId, ChunkId, DriveId, EncodingId, Epoch, LeaseId, ServerId};
use crate::message::{Carrier, Envelope, Failure, Hop, Request};
use crate::{ChunkEncoder, Cluster, EncodedChunk, Secret};

type Call = (Envelope, Request);

fn signer() -> Signer {
    Signer::new(hmac::Key::new(hmac::HMAC_SHA256, b"a session's key"))
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

fn chunk() -> EncodedChunk {
    let id = ChunkId { blob: BlobId { lease: LeaseId(1), serial: 1 }, index: 0, encoding: EncodingId(0) };
    let mut encoder = ChunkEncoder::new(id, Codec::Mojette, Layout::new(2, 1).unwrap(), 100);
    encoder.push(&[7; 100]);
    encoder.finish()
}

/// Two frames, the second with no payload.
async fn frames() -> Vec<u8> {
    let envelope = Envelope { server: ServerId(0), drive: DriveId(1), epoch: Epoch(1) };
    let ((queue, queued), mut wire) = (mpsc::channel(2), Vec::new());
    let put = Request::Put { stored: Box::new(chunk().shards.remove(0)), notable: false };
    for (call, request) in [(1, put), (2, Request::GetMap)] {
        queue.send((call, (envelope, request), ())).await.unwrap();
    }
    drop(queue);
    send_all(&mut wire, signer(), queued).await.unwrap();
    wire
}

/// Whether both frames arrive, with the shard intact.
async fn arrive(wire: &[u8]) -> bool {
    let mut frames = Frames::new(wire, signer());
    matches!(frames.next::<Call>().await, Ok((1, Ok((_, Request::Put { stored, .. })))) if stored.is_intact())
        && matches!(frames.next::<Call>().await, Ok((2, Ok((_, Request::GetMap)))))
}

#[tokio::test]
async fn only_the_same_secret_opens_a_connection() {
    for (theirs, opens) in [("the secret", true), ("another secret", false)] {
        let ((mut near, mut far), mine, theirs) =
            (tokio::io::duplex(256), Secret::new("the secret"), Secret::new(theirs));
        let (client, server) = tokio::join!(as_client(&mut near, &mine), as_server(&mut far, &theirs));
        assert_eq!((client.is_ok(), server.is_ok()), (opens, opens));
    }
}

#[tokio::test]
async fn a_newer_version_is_refused_by_name() {
    let (mut near, mut far) = tokio::io::duplex(256);
    far.write_all(&[&b"TOMOSCS\x02"[..], &[0; 32]].concat()).await.unwrap();
    let error = as_client(&mut near, &Secret::new("the secret")).await.err().unwrap();
    assert!(error.to_string().contains("version 2"), "{error}");
    drop(near);
    let mut sent = Vec::new();
    far.read_to_end(&mut sent).await.unwrap();
    assert_eq!(sent.len(), 40, "nothing follows the greeting");
}

#[tokio::test]
async fn an_unknown_kind_of_request_fails_its_own_call_alone() {
    #[derive(serde::Serialize)]
    struct Raw(Envelope, u8, #[serde(skip)] bytes::Bytes);
    impl Carrier for Raw {
        fn payload(&mut self) -> Option<&mut bytes::Bytes> {
            Some(&mut self.2)
        }
    }
    let envelope = Envelope { server: ServerId(0), drive: DriveId(1), epoch: Epoch(1) };
    let ((queue, queued), mut wire) = (mpsc::channel(2), Vec::new());
    for (call, kind) in [(1, 100), (2, postcard::to_stdvec(&Request::GetMap).unwrap()[0])] {
        queue.send((call, Raw(envelope, kind, "its payload".into()), ())).await.unwrap();
    }
    drop(queue);
    send_all(&mut wire, signer(), queued).await.unwrap();
    let mut frames = Frames::new(&wire[..], signer());
    assert!(matches!(frames.next::<Call>().await, Ok((1, Err(Failure::Malformed(_))))));
    assert!(matches!(frames.next::<Call>().await, Ok((2, Ok((_, Request::GetMap))))));
}

proptest! {
    #[test]
    fn frames_arrive_only_whole_and_unchanged(at: prop::sample::Index, bit in 0..8) {
        let mut wire = block_on(frames());
        prop_assert!(block_on(arrive(&wire)));
        prop_assert!(!block_on(arrive(&wire[..at.index(wire.len())])));
        *at.get_mut(&mut wire) ^= 1u8 << bit;
        prop_assert!(!block_on(arrive(&wire)));
    }

    #[test]
    fn arbitrary_bytes_are_neither_a_frame_nor_a_greeting(wire: Vec<u8>) {
        block_on(super::take_as_wire(&wire));
        block_on(super::take_as_wire(&[b"TOMOSCS\x01", &wire[..]].concat()));
    }
}

#[tokio::test]
async fn a_mangled_request_gets_an_answer_and_harms_no_shard() {
    let (cluster, _disks) = Cluster::simulated(3, Layout::new(2, 1).unwrap()).await;
    let (encoded, map) = (chunk(), cluster.map());
    let (servers, chunk) = (cluster.write(&encoded, false).await.unwrap(), encoded.chunk());
    let hop = |index: u8| Hop { target: map.member(servers[usize::from(index)].0).unwrap().into(), index };
    let envelope = Envelope { server: servers[0].0, drive: servers[0].1, epoch: Epoch(u64::MAX) };
    let requests = [
        Request::Read { chunk: chunk.id, stripes: 0..1 },
        Request::Put { stored: Box::new(encoded.shards[0].clone()), notable: true },
        Request::Rebuild { shard: chunk.shard(0), chain: vec![hop(1), hop(2)] },
        Request::Sum { goal: chunk.shard(2), survivors: vec![0, 1], own: 0, upstream: vec![hop(1)] },
        Request::Fetch { chunk: chunk.id, from: hop(1).target },
        Request::List { positions: 0..=u64::MAX },
        Request::Verify(vec![chunk.id]),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut bytes = postcard::to_stdvec(random.choice(&requests).unwrap()).unwrap();
        let at = random.usize(1..bytes.len());
        bytes[at] = if random.bool() { random.u8(..) } else { random.u8(..4) };
        if let Ok(request) = postcard::from_bytes(&bytes) {
            let answer = cluster.network().answer(None, crate::Level::CURRENT, envelope, request).await;
            assert!(!format!("{:?}", answer.err()).contains("panic"));
        }
    }
    let own = cluster.verify(&map, servers[0].0, vec![chunk.id]).await.unwrap()[0].unwrap();
    assert_eq!((own.shard.index, own.damaged), (0, false));
}
