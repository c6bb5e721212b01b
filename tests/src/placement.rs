//! Where the shards of a dataset are, as `tomos object inspect` would show it.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::dataset::Dataset;
use crate::gateway::Gateway;

/// The chunks of some objects, by id. A chunk that is rewritten gets a new id.
#[derive(Clone, Debug)]
pub struct Placement {
    pub chunks: BTreeMap<String, PlacedChunk>,
}

#[derive(Clone, Debug)]
pub struct PlacedChunk {
    pub key: String,
    pub codec: String,
    pub layout: String,
    /// The id of the server that holds each whole shard, by the shard's number.
    pub servers: BTreeMap<u64, String>,
}

impl Placement {
    /// Asks about every object, and expects no server to hold two shards of a chunk.
    #[track_caller]
    pub fn of(dataset: &Dataset, gateway: &Gateway) -> Placement {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let mut chunks = BTreeMap::new();
        for key in dataset.keys() {
            let request = gateway.admin("GET", &format!("/api/v1/buckets/{}/chunks", dataset.bucket.name));
            for chunk in request.query("key", &key).send().expect(200).json()["items"].as_array().unwrap() {
                let shards = chunk["shards"].as_array().unwrap().iter();
                let whole = shards.filter(|shard| shard["state"] == "ok" || shard["state"] == "misplaced");
                let servers: BTreeMap<_, _> =
                    whole.map(|shard| (shard["index"].as_u64().unwrap(), text(&shard["server"]))).collect();
                assert_eq!(servers.values().collect::<BTreeSet<_>>().len(), servers.len(), "{chunk:#}");
                let (codec, layout) = (text(&chunk["codec"]), text(&chunk["layout"]));
                chunks.insert(text(&chunk["id"]), PlacedChunk { key: key.clone(), codec, layout, servers });
            }
        }
        assert!(!chunks.is_empty());
        Placement { chunks }
    }

    /// Expects every chunk to have this layout, such as `4+2`, and all of its shards.
    #[track_caller]
    pub fn assert_whole(&self, layout: &str) {
        let width: usize = layout.split('+').map(|count| count.parse::<usize>().unwrap()).sum();
        for chunk in self.chunks.values() {
            assert!(chunk.layout == layout && chunk.servers.len() == width, "expected a whole {layout}: {chunk:?}");
        }
    }

    /// How many shards each server holds, leaving out those with none.
    pub fn shards_by_server(&self) -> BTreeMap<&str, usize> {
        let mut counts = BTreeMap::new();
        for server in self.chunks.values().flat_map(|chunk| chunk.servers.values()) {
            *counts.entry(server.as_str()).or_default() += 1;
        }
        counts
    }

    /// How many of the earlier shards are now on another server. Expects that no chunk was rewritten.
    #[track_caller]
    pub fn moves_since(&self, earlier: &Placement) -> usize {
        assert!(self.chunks.keys().eq(earlier.chunks.keys()), "chunks were rewritten");
        let pairs = earlier.chunks.values().zip(self.chunks.values());
        let moved = |(then, now): (&PlacedChunk, &PlacedChunk)| {
            then.servers.iter().filter(|&(index, old)| now.servers.get(index).is_some_and(|new| new != old)).count()
        };
        pairs.map(moved).sum()
    }
}
