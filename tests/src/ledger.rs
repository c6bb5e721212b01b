//! Mixed load that remembers what the store acknowledged, so that the store can be held to it afterwards.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crate::client::{Bucket, Request, Response};
use crate::payload::payload;
use crate::wait::wait_until;

const WRITERS: u64 = 4;
const KEYS_PER_WRITER: u32 = 24;
/// Leaves processor time for the store's background work, and keeps a writer from spinning on a dead gateway.
const PAUSE: Duration = Duration::from_millis(25);

/// The seed and length of an object, or `None` where there is no object.
type Content = Option<(u64, usize)>;

/// What each key of a bucket may hold. A key has one writer, so its history is a simple sequence.
pub struct Ledger {
    writers: Vec<Writer>,
}

/// The running load.
#[derive(Default)]
pub struct Load {
    acknowledged: AtomicU64,
    failures: Mutex<Vec<String>>,
    over: AtomicBool,
    broken: AtomicBool,
}

struct Writer {
    bucket: Bucket,
    random: fastrand::Rng,
    /// What was last acknowledged, then each later write whose outcome is unknown.
    possible: BTreeMap<String, Vec<Content>>,
}

impl Ledger {
    /// A ledger for a bucket that is empty.
    pub fn new(bucket: &Bucket, seed: u64) -> Ledger {
        let writer = |n| Writer {
            bucket: bucket.clone(),
            random: fastrand::Rng::with_seed(seed.wrapping_mul(WRITERS).wrapping_add(n)),
            possible: (0..KEYS_PER_WRITER).map(|key| (format!("writer-{n}/{key:02}"), vec![None])).collect(),
        };
        Ledger { writers: (0..WRITERS).map(writer).collect() }
    }

    /// Sends the requests through another client from now on, as a load balancer would.
    pub fn switch_to(&mut self, bucket: &Bucket) {
        self.writers.iter_mut().for_each(|writer| writer.bucket = bucket.clone());
    }

    /// Puts, gets, copies, deletes and uploads in parts for as long as `meanwhile` runs. Wrong bytes, and any refusal
    /// but a 5xx, panic at once.
    pub fn under_load(&mut self, meanwhile: impl FnOnce(&Load)) -> Load {
        let load = Load::default();
        thread::scope(|scope| {
            let _stop = SetOnDrop(&load.over);
            for writer in &mut self.writers {
                scope.spawn(|| writer.work(&load));
            }
            meanwhile(&load);
        });
        load
    }

    /// Reads and lists every key, and expects a state that the ledger allows. From then on only that state is allowed,
    /// so no request may still be under way in the store.
    pub fn audit(&mut self) {
        let mut present = Vec::new();
        for Writer { bucket, possible, .. } in &mut self.writers {
            for (key, contents) in possible {
                let found = identify(key, &bucket.request("GET", key).send(), contents);
                *contents = vec![found];
                present.extend(found.map(|_| key.clone()));
            }
        }
        assert_eq!(self.writers[0].bucket.list(), present, "the listing disagrees with the reads");
    }
}

impl Load {
    /// Waits until the store has acknowledged so many more operations.
    #[track_caller]
    pub fn wait_for_operations(&self, count: u64) {
        let target = self.acknowledged() + count;
        wait_until("the load to make progress", || {
            assert!(!self.broken.load(Ordering::Relaxed), "a writer saw something wrong");
            self.acknowledged() >= target
        });
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(Ordering::Relaxed)
    }

    /// Expects that no request got a 5xx or lost its connection.
    #[track_caller]
    pub fn assert_no_failure(&self) {
        let failures = self.failures.lock().unwrap();
        assert!(failures.is_empty(), "{} requests failed, the first with {}", failures.len(), failures[0]);
    }
}

impl Writer {
    fn work(&mut self, load: &Load) {
        let _ended = SetOnDrop(&load.broken);
        while !load.over.load(Ordering::Relaxed) {
            match self.step() {
                Ok(()) => drop(load.acknowledged.fetch_add(1, Ordering::Relaxed)),
                Err(error) => load.failures.lock().unwrap().push(error.to_string()),
            }
            thread::sleep(PAUSE);
        }
    }

    fn step(&mut self) -> io::Result<()> {
        let (key, source) = (self.any_key(), self.any_key());
        let (seed, len) = (self.random.u64(..), self.any_len());
        let put = self.bucket.request("PUT", &key);
        match (self.random.u8(..20), &self.possible[&source][..]) {
            (..6, _) => {
                identify(&key, &answer(&self.bucket.request("GET", &key))?, &self.possible[&key]);
                Ok(())
            }
            (6..9, _) => self.write(&key, None, &self.bucket.request("DELETE", &key)),
            (9..12, &[content @ Some(_)]) if source != key => {
                self.write(&key, content, &put.header("x-amz-copy-source", format!("{}/{source}", self.bucket.name)))
            }
            (12..14, _) => {
                let upload = answer(&self.bucket.request("POST", &key).query("uploads", ""))?.element("UploadId");
                let part = put.query("uploadId", &upload).query("partNumber", "1").body(payload(seed, len));
                let etag = answer(&part)?.expect(200).header("etag").unwrap().to_owned();
                self.write(&key, Some((seed, len)), &self.bucket.completion(&key, &upload, &[(1, etag)]))
            }
            _ => self.write(&key, Some((seed, len)), &put.body(payload(seed, len))),
        }
    }

    fn write(&mut self, key: &str, content: Content, request: &Request) -> io::Result<()> {
        let possible = self.possible.get_mut(key).unwrap();
        possible.push(content);
        let response = answer(request)?;
        assert!(response.status < 300, "writing {key}: {response:?}");
        // A copy or a completion can fail after its 200 has gone out.
        if response.text().contains("<Error>") {
            return Err(io::Error::other(format!("{response:?}")));
        }
        *possible = vec![content];
        Ok(())
    }

    fn any_key(&mut self) -> String {
        self.random.choice(self.possible.keys()).unwrap().clone()
    }

    fn any_len(&mut self) -> usize {
        match self.random.u8(..100) {
            0 => self.random.usize(4 << 20..5 << 20),
            1..3 => 0,
            3..20 => self.random.usize(..400_000),
            _ => self.random.usize(8..8000),
        }
    }
}

/// The response, or an error if the store could not serve the request.
fn answer(request: &Request) -> io::Result<Response> {
    let response = request.try_send()?;
    if response.status < 500 { Ok(response) } else { Err(io::Error::other(format!("{response:?}"))) }
}

/// Which of the possible contents a GET found.
fn identify(key: &str, response: &Response, possible: &[Content]) -> Content {
    let matches = |content: &&Content| match **content {
        Some((seed, len)) => {
            response.status == 200 && response.body.len() == len && response.body == payload(seed, len)
        }
        None => response.status == 404 && response.element("Code") == "NoSuchKey",
    };
    *possible.iter().find(matches).unwrap_or_else(|| panic!("{key} should be one of {possible:?}, but is {response:?}"))
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
