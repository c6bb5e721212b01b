//! A bucket of seeded objects that a test uploads once and reads back after each fault.

use std::collections::BTreeMap;
use std::thread;

use crate::client::{Bucket, Client};
use crate::payload::{assert_same_bytes, payload};

const CLIENTS: usize = 4;
/// Around the edges of a stripe and of a chunk, and several chunks long.
const EDGE_SIZES: [usize; 8] = [0, 1, 4096, (128 << 10) - 1, (128 << 10) + 1, 1 << 20, (4 << 20) + 1, 9_000_000];

/// Objects, by key, with the seed and length of each.
#[derive(Clone, Debug)]
pub struct Dataset {
    pub bucket: Bucket,
    objects: BTreeMap<String, (u64, usize)>,
}

impl Dataset {
    /// Makes a bucket, with one object of each of these sizes.
    pub fn upload(client: &Client, bucket: &str, sizes: impl IntoIterator<Item = usize>) -> Dataset {
        let first_seed = bucket.bytes().fold(0_u64, |sum, byte| sum.rotate_left(8) ^ u64::from(byte)) << 24;
        let objects = sizes.into_iter().zip(0..).map(|(len, n)| (format!("object-{n:05}"), (first_seed + n, len)));
        let dataset = Dataset { bucket: client.create_bucket(bucket), objects: objects.collect() };
        dataset.in_parallel(|key| drop(dataset.bucket.put(key, dataset.content(key))));
        dataset
    }

    /// Makes a bucket with about 16 MB in objects of awkward sizes, enough of them to reach every server.
    pub fn mixed(client: &Client, bucket: &str) -> Dataset {
        Dataset::upload(client, bucket, EDGE_SIZES.into_iter().chain((1..=40).map(|n| n * 1999)))
    }

    /// The same objects, reached through another gateway.
    pub fn through(&self, client: &Client) -> Dataset {
        Dataset { bucket: client.bucket(&self.bucket.name), objects: self.objects.clone() }
    }

    pub fn keys(&self) -> Vec<String> {
        self.objects.keys().cloned().collect()
    }

    /// What the object should hold.
    pub fn content(&self, key: &str) -> Vec<u8> {
        let (seed, len) = self.objects[key];
        payload(seed, len)
    }

    /// The sum of the objects' sizes.
    pub fn bytes(&self) -> u64 {
        self.objects.values().map(|&(_, len)| len as u64).sum()
    }

    /// Deletes all but every `nth` object.
    pub fn keep_one_in(&mut self, nth: usize) {
        for (_, key) in self.keys().iter().enumerate().filter(|(n, _)| n % nth != 0) {
            self.bucket.delete(key);
            self.objects.remove(key);
        }
    }

    /// Expects the bucket to list exactly these objects, and each to read back right.
    #[track_caller]
    pub fn verify(&self) {
        assert_eq!(self.bucket.list(), self.keys(), "the listing of {}", self.bucket.name);
        self.in_parallel(|key| assert_same_bytes(key, &self.bucket.get(key), &self.content(key)));
    }

    fn in_parallel(&self, each: impl Fn(&str) + Sync) {
        thread::scope(|scope| {
            for client in 0..CLIENTS {
                let keys = self.objects.keys().skip(client).step_by(CLIENTS);
                scope.spawn(|| keys.for_each(|key| each(key)));
            }
        });
    }
}
