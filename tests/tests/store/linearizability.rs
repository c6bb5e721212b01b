//! Through two gateways, a few keys behave as single registers while servers fail and the map changes.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use md5::{Digest, Md5};
use porcupine_rs::{CheckResult, Model, Operation};
use tomos_tests::{Bucket, Response, Store, payload, rounds, seed, wait_until};

const KEYS: u8 = 3;
const CLIENTS: u32 = 4;

/// Which write's content a key holds, if any.
type Value = Option<u64>;

#[derive(Clone, Copy, Debug)]
enum Step {
    Read(Value),
    /// A put or a delete.
    Write(Value),
    /// A conditional put, and whether it was applied, if the client learned that.
    Swap {
        from: Value,
        to: u64,
        applied: Option<bool>,
    },
}

#[derive(Clone)]
struct Registers;

impl Model for Registers {
    type State = Value;
    type Op = (u8, Step);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        (0..KEYS).map(|key| history.iter().filter(|operation| operation.op.0 == key).cloned().collect()).collect()
    }

    fn init() -> Value {
        None
    }

    fn step(&state: &Value, &(_, step): &Self::Op) -> (bool, Value) {
        match step {
            Step::Read(value) => (value == state, state),
            Step::Write(value) => (true, value),
            Step::Swap { from, to, applied } if from == state => (applied != Some(false), Some(to)),
            Step::Swap { applied, .. } => (applied != Some(true), state),
        }
    }
}

fn content(value: u64) -> Vec<u8> {
    [&value.to_be_bytes()[..], &payload(value, 3000)].concat()
}

struct Recorder {
    started: Instant,
    next_value: AtomicU64,
    answered: AtomicU64,
    over: AtomicBool,
}

impl Recorder {
    fn client(&self, id: u32, gateways: &[Bucket]) -> Vec<Operation<Registers>> {
        let mut random = fastrand::Rng::with_seed(seed() << 8 | u64::from(id));
        let (mut history, mut last_seen) = (Vec::new(), [None; KEYS as usize]);
        let now = || self.started.elapsed().as_nanos() as i64;
        while !self.over.load(Ordering::Relaxed) {
            let (key, bucket) = (random.u8(..KEYS), random.choice(gateways).unwrap());
            let call_time = now();
            let (step, answered) = self.attempt(bucket, &key.to_string(), random.u8(..10), last_seen[usize::from(key)]);
            // A write with no answer may take effect at any later time, or (which is the same) after all else.
            let return_time = if answered { now() } else { i64::MAX };
            self.answered.fetch_add(answered.into(), Ordering::Relaxed);
            if let Some(Step::Read(value) | Step::Write(value)) = step {
                last_seen[usize::from(key)] = value;
            }
            let operation =
                |step| Operation { client_id: Some(id), call_time, return_time, op: (key, step), metadata: None };
            history.extend(step.map(operation));
            thread::sleep(Duration::from_millis(if answered { 2 } else { 200 }));
        }
        history
    }

    /// One request: what it shows, if anything, and whether its outcome is known.
    fn attempt(&self, bucket: &Bucket, key: &str, kind: u8, from: Value) -> (Option<Step>, bool) {
        let known = |response: io::Result<Response>| response.ok().filter(|response| response.status < 500);
        let to = self.next_value.fetch_add(1, Ordering::Relaxed);
        let put = bucket.request("PUT", key).body(content(to));
        match kind {
            ..4 => {
                let read = known(bucket.request("GET", key).try_send()).map(|response| Step::Read(value_in(response)));
                (read, read.is_some())
            }
            4..6 => (Some(Step::Write(Some(to))), known(put.try_send()).map(|it| it.expect(200)).is_some()),
            6 => (
                Some(Step::Write(None)),
                known(bucket.request("DELETE", key).try_send()).map(|it| it.expect(204)).is_some(),
            ),
            _ => {
                let put = match from {
                    Some(value) => put.header("if-match", format!("\"{}\"", hex::encode(Md5::digest(content(value))))),
                    None => put.header("if-none-match", "*"),
                };
                let applied = match known(put.try_send()) {
                    // S3 may refuse a conditional write that races with another, whatever the state.
                    Some(response) if response.status == 409 => return (None, true),
                    Some(response) if matches!(response.status, 404 | 412) => Some(false),
                    response => response.map(|response| response.expect(200).status == 200),
                };
                (Some(Step::Swap { from, to, applied }), applied.is_some())
            }
        }
    }
}

fn value_in(response: Response) -> Value {
    if response.status == 404 {
        return None;
    }
    let body = response.expect(200).body;
    let value = u64::from_be_bytes(body[..8].try_into().unwrap());
    assert!(body == content(value), "a read gave bytes that no one wrote");
    Some(value)
}

fn disturb(store: &mut Store, random: &mut fastrand::Rng, some_operations: impl Fn()) {
    for round in 0..rounds(1) as usize {
        let [killed, paused, cut_off] = [0; 3].map(|_| round + random.usize(..6));
        some_operations();
        store.servers[killed].kill();
        some_operations();
        store.add_server(None);
        store.servers[cut_off].proxy().cut();
        some_operations();
        store.servers[killed].restart();
        store.servers[paused].pause();
        some_operations();
        store.servers[cut_off].proxy().heal();
        store.servers[paused].resume();
        store.wait_until_servers_answer();

        let leaving = store.server_id(&store.servers[round].address());
        store.cli("server drain").arg(&leaving).succeeds();
        store.servers[round + 1].restart();
        some_operations();
        store.wait_for_server(&store.servers[round].address(), "drained");
        store.cli("server remove --yes").arg(&leaving).succeeds();
        store.servers[round].kill();
        some_operations();
    }
}

#[test]
fn histories_through_two_gateways_are_linearizable_under_faults() {
    let mut store = Store::builder().servers(6).proxied().gateways(2).start();
    store.s3().create_bucket("registers");
    let gateways: Vec<_> = store.gateways.iter().map(|gateway| gateway.s3().bucket("registers")).collect();
    let (next_value, answered, over) = Default::default();
    let recorder = Recorder { started: Instant::now(), next_value, answered, over };
    let some_operations = || {
        let target = recorder.answered.load(Ordering::Relaxed) + 150;
        wait_until("clients to get answers", || recorder.answered.load(Ordering::Relaxed) >= target);
    };

    let mut history: Vec<_> = thread::scope(|scope| {
        let (recorder, gateways) = (&recorder, &gateways);
        let clients: Vec<_> = (0..CLIENTS).map(|id| scope.spawn(move || recorder.client(id, gateways))).collect();
        let faults = scope.spawn(|| disturb(&mut store, &mut fastrand::Rng::with_seed(seed()), some_operations)).join();
        recorder.over.store(true, Ordering::Relaxed);
        faults.expect("the faults ran");
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    let count =
        |wanted: fn(&Operation<Registers>) -> bool| history.iter().filter(|operation| wanted(operation)).count();
    let swaps = count(|operation| matches!(operation.op.1, Step::Swap { applied: Some(true), .. }));
    let unknown = count(|operation| operation.return_time == i64::MAX);
    println!("{} operations, {swaps} conditional puts applied, {unknown} outcomes unknown", history.len());
    assert!(swaps > 10);
    let check = |history: &[_]| porcupine_rs::check_operations_timeout::<Registers>(history, Duration::from_secs(120));
    assert_eq!(check(&history), CheckResult::Ok);

    // The checker must be able to say no: one read is made to return what was written only later.
    let last_put = history.iter().rev().find(|operation| matches!(operation.op.1, Step::Write(Some(_)))).unwrap();
    let (key, Step::Write(value)) = last_put.op else { unreachable!() };
    history.push(Operation { call_time: -2, return_time: -1, op: (key, Step::Read(value)), ..last_put.clone() });
    assert_eq!(check(&history), CheckResult::Illegal);
}
