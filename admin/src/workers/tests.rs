//! The whole store against a model: S3 requests and background jobs, racing, on disks that fail and lose power.
//!
//! The seed fixes the operations and the faults. How threads interleave is left to chance.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;
use tomos_chunkstore::disk::{Disk, Faults, SimulatedDisk};
use tomos_chunkstore::{Network, Secret};
use tomos_codec::{Codec, Layout};
use tomos_gateway::identity::Identity;
use tomos_gateway::objects::Objects;
use tomos_gateway::s3::{S3, S3Options};

use super::board::Request;
use super::{Context, Office, Settings, Workers, jobs, runner};
use crate::status::JobKind;
use crate::store::{Choices, Machine, Setup};

const KEYS: usize = 6;
const LIVES: usize = 3;
const CAPACITY: u64 = 64 << 20;

/// The disks by directory. The state directory is the empty path.
#[derive(Default)]
struct Disks(Mutex<BTreeMap<PathBuf, SimulatedDisk>>);

impl Disks {
    fn at(&self, directory: &Path) -> SimulatedDisk {
        self.0.lock()[directory].clone()
    }

    fn set_faults(&self, mut faults: impl FnMut() -> Faults) {
        self.0.lock().values().for_each(|disk| disk.set_faults(faults()));
    }
}

impl Machine for Disks {
    fn state(&self) -> Arc<dyn Disk> {
        self.disk(Path::new(""))
    }

    fn disk(&self, directory: &Path) -> Arc<dyn Disk> {
        Arc::new(self.at(directory))
    }

    fn prepare(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn locate(&self, directory: &Path) -> PathBuf {
        directory.into()
    }

    fn name(&self, directory: &Path) -> PathBuf {
        directory.into()
    }
}

/// One process, from its start to its crash.
struct Life {
    s3: S3,
    context: Arc<Context>,
}

impl Life {
    async fn start(disks: Arc<Disks>, drives: &[PathBuf], choices: Choices) -> Life {
        let mut setup = Setup::new(disks, Network::new(None), drives.to_vec(), "here".into());
        setup.choices = choices;
        let store = setup.open().await.unwrap();
        assert!(Office::default().attend(&store).await.unwrap());
        let objects = Objects::new(store.blobs.clone(), None);
        let identity = Identity::new(store.catalog().clone(), "root".into(), Secret::new("secret"), None);
        let settings = Settings { repair_after: Duration::ZERO, gc_grace: Duration::ZERO, scrub_every: Duration::MAX };
        let context = Workers::new(store, objects.clone(), settings).new_context().await.unwrap();
        Life { s3: S3::new(objects, identity, S3Options { domain: None }), context }
    }

    /// The status and body of a reply; `None` if it broke off.
    async fn call(&self, request: http::request::Builder, body: Bytes) -> Option<(u16, Bytes)> {
        let request = request.header("host", "tomos").header("content-length", body.len()).body(Full::new(body));
        let (head, body) = self.s3.call_as("root", request.unwrap()).await.into_parts();
        Some((head.status.as_u16(), body.collect().await.ok()?.to_bytes()))
    }

    async fn succeeds(&self, request: http::request::Builder, body: Bytes) -> bool {
        self.call(request, body).await.is_some_and(|(status, _)| status < 300)
    }

    /// What a key holds; `None` if the store cannot say.
    async fn get(&self, key: usize) -> Option<Value> {
        match self.call(http::Request::get(path(key)), Bytes::new()).await? {
            (200, body) => Some(Some(body)),
            (404, _) => Some(None),
            (status, body) => {
                assert!(status >= 500, "{status}: {body:?}");
                None
            }
        }
    }

    /// Runs a job as if an operator had asked, and says whether it left nothing undone.
    async fn job(&self, kind: JobKind) -> bool {
        let mut job = jobs().into_iter().find(|job| job.kind() == kind).unwrap();
        runner::run_once(
            &self.context,
            &mut *job,
            Some(Request { ticket: 1, grace: Some(Duration::ZERO), served: false }),
        )
        .await
    }
}

fn path(key: usize) -> String {
    format!("/model/{key}")
}

type Value = Option<Bytes>;

/// What each key may hold: one value after an acknowledged change, and one more for each change that failed since.
struct Model(HashMap<usize, Vec<Value>>);

impl Model {
    fn changed(&mut self, key: usize, values: Vec<Value>, acknowledged: bool) {
        let possible = self.0.entry(key).or_default();
        if acknowledged {
            possible.clear();
        }
        possible.extend(values);
    }

    fn saw(&self, key: usize, value: &Value) {
        let lens: Vec<_> = self.0[&key].iter().map(|value| value.as_ref().map(Bytes::len)).collect();
        assert!(self.0[&key].contains(value), "key {key} has {:?} bytes, not {lens:?}", value.as_ref().map(Bytes::len));
    }

    async fn step(&mut self, life: &Life, random: &mut fastrand::Rng) {
        let (key, none) = (random.usize(..KEYS), Bytes::new());
        match random.u8(..10) {
            0..5 => {
                let mut body =
                    vec![0; if random.u8(..12) == 0 { random.usize(..200_000) } else { random.usize(..3000) }];
                random.fill(&mut body);
                let acknowledged = life.succeeds(http::Request::put(path(key)), body.clone().into()).await;
                self.changed(key, vec![Some(body.into())], acknowledged);
            }
            5..7 => self.changed(key, vec![None], life.succeeds(http::Request::delete(path(key)), none).await),
            7 => {
                let source = (key + 1) % KEYS;
                let copy = http::Request::put(path(key)).header("x-amz-copy-source", path(source));
                let copied = self.0[&source].iter().filter(|value| value.is_some()).cloned().collect();
                self.changed(key, copied, life.succeeds(copy, none).await);
            }
            _ => life.get(key).await.iter().for_each(|value| self.saw(key, value)),
        }
    }

    /// After a restart every key reads, and what it reads is settled for good.
    async fn check(&mut self, life: &Life) {
        for key in 0..KEYS {
            let value = life.get(key).await.unwrap_or_else(|| {
                let (map, cluster) = (life.context.store.map(), life.context.store.cluster());
                let problems: Vec<_> =
                    map.members.iter().map(|member| cluster.condition(member.id).and_then(|it| it.problem)).collect();
                panic!("key {key} cannot be read; the servers' problems: {problems:?}")
            });
            self.saw(key, &value);
            self.changed(key, vec![value], true);
        }
    }
}

/// Work that an operator starts while the clients are busy.
async fn operate(life: &Life, mut random: fastrand::Rng, layout: Layout) {
    let (store, kind) = (&life.context.store, random.u8(..6));
    if kind == 0
        && let Ok(bucket) = life.context.objects.bucket_id("model").await
    {
        let narrower = Layout::new(random.usize(1..=layout.k()), layout.m()).ok();
        let _ = store.protect(bucket, random.choice(Codec::ALL), narrower).await;
    }
    if kind == 1 {
        let _ = store.add_server("/spare", None).await;
    }
    let kinds = [JobKind::Protect, JobKind::Rebalance, JobKind::Repair, JobKind::Gc, JobKind::Gc, JobKind::Gc];
    life.job(kinds[usize::from(kind)]).await;
}

fn trial(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let layout: Layout = random.choice(["1+1", "2+1", "2+1", "2+2", "2+2", "4+2"]).unwrap().parse().unwrap();
    let choices = Choices { codec: random.choice(Codec::ALL), layout: Some(Some(layout)), parity_step: None };
    let drives: Vec<PathBuf> = (0..layout.width() + random.usize(..2)).map(|at| format!("/{at}").into()).collect();
    let all = drives.iter().cloned().chain(["".into(), "/spare".into()]);
    let mut disks =
        Arc::new(Disks(Mutex::new(all.map(|at| (at, SimulatedDisk::new(random.u64(..), CAPACITY))).collect())));
    let (mut model, mut wiped) = (Model((0..KEYS).map(|key| (key, vec![None])).collect()), false);
    for age in 0..=LIVES {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(async {
            let life = Life::start(disks.clone(), &drives, choices).await;
            assert!(age > 0 || life.succeeds(http::Request::put("/model"), Bytes::new()).await);
            model.check(&life).await;
            if wiped {
                assert!(life.job(JobKind::Repair).await, "{:?}", life.context.board.lock().job(JobKind::Repair).last);
            }
            if age == LIVES {
                return;
            }
            let (errors, lasts) = ([0.0, 0.0, 0.01, 0.08][random.usize(..4)], random.u32(4..150));
            disks.set_faults(|| Faults {
                write_errors: errors,
                read_errors: errors / 4.0,
                power_cut_after: Some(lasts + random.u32(..8)),
            });
            let operator = operate(&life, random.fork(), layout);
            let clients = async {
                for _ in 0..random.usize(4..20) {
                    model.step(&life, &mut random).await;
                }
            };
            tokio::join!(operator, clients);
        });
        let power_cut = random.u8(..4) > 0;
        let stop = |disk: &SimulatedDisk| if power_cut { disk.crash() } else { disk.kill() };
        let after = disks.0.lock().iter().map(|(at, disk)| (at.clone(), stop(disk))).collect();
        disks = Arc::new(Disks(Mutex::new(after)));
        runtime.shutdown_background();
        wiped = random.u8(..3) == 0;
        for drive in random.choose_multiple(&drives, if wiped { layout.m() } else { 0 }) {
            disks.at(drive).wipe();
        }
        if random.u8(..3) == 0 {
            disks.at(Path::new("")).wipe();
        }
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_deleted_object_returns() {
    let number = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let first = number("TOMOS_FIRST_SEED", 0);
    let seeds = first..first + number("TOMOS_SEEDS", 40);
    let fails = |&seed: &u64| {
        std::panic::catch_unwind(|| trial(seed)).inspect_err(|_| eprintln!("seed {seed} failed")).is_err()
    };
    assert_eq!(seeds.filter(fails).collect::<Vec<_>>(), [0; 0]);
}
