//! Random S3 requests, and what each key may hold after them.

use std::collections::HashMap;

use bytes::Bytes;

use super::process::Process;

const KEYS: usize = 6;

type Value = Option<Bytes>;

fn path(key: usize) -> String {
    format!("/model/{key}")
}

/// What a key holds; `None` if the store cannot say.
async fn get(process: &Process, key: usize) -> Option<Value> {
    match process.call(http::Request::get(path(key)), Bytes::new()).await? {
        (200, body) => Some(Some(body)),
        (404, _) => Some(None),
        (status, body) => {
            assert!(status >= 500, "{status}: {body:?}");
            None
        }
    }
}

/// What each key may hold: one value after an acknowledged change, and one more for each change that failed since.
pub(super) struct Model(HashMap<usize, Vec<Value>>);

impl Default for Model {
    fn default() -> Self {
        Model((0..KEYS).map(|key| (key, vec![None])).collect())
    }
}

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

    pub(super) async fn steps(&mut self, process: &Process, random: &mut fastrand::Rng) {
        for _ in 0..random.usize(4..20) {
            self.step(process, random).await;
        }
    }

    async fn step(&mut self, process: &Process, random: &mut fastrand::Rng) {
        let (key, none) = (random.usize(..KEYS), Bytes::new());
        match random.u8(..10) {
            0..5 => {
                let mut body =
                    vec![0; if random.u8(..12) == 0 { random.usize(..200_000) } else { random.usize(..3000) }];
                random.fill(&mut body);
                let acknowledged = process.succeeds(http::Request::put(path(key)), body.clone().into()).await;
                self.changed(key, vec![Some(body.into())], acknowledged);
            }
            5..7 => self.changed(key, vec![None], process.succeeds(http::Request::delete(path(key)), none).await),
            7 => {
                let source = (key + 1) % KEYS;
                let copy = http::Request::put(path(key)).header("x-amz-copy-source", path(source));
                let copied = self.0[&source].iter().filter(|value| value.is_some()).cloned().collect();
                self.changed(key, copied, process.succeeds(copy, none).await);
            }
            _ => get(process, key).await.iter().for_each(|value| self.saw(key, value)),
        }
    }

    /// After a restart every key reads, and what it reads is settled for good.
    pub(super) async fn check(&mut self, process: &Process) {
        for key in 0..KEYS {
            let value = get(process, key).await.unwrap_or_else(|| {
                let (map, cluster) = (process.store().map(), process.store().cluster());
                let problems = map.members.iter().map(|member| cluster.condition(member.id).and_then(|it| it.problem));
                panic!("key {key} cannot be read; the servers' problems: {:?}", problems.collect::<Vec<_>>())
            });
            self.saw(key, &value);
            self.changed(key, vec![value], true);
        }
    }
}
