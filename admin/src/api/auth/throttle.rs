//! A limit on guessing keys.
//!
//! An address that has failed too often is not refused outright, since the administrator may share it. Its attempts
//! are checked one at a time instead, with a pause after each wrong one.
//!
//! A right key from that address waits in the same queue, and is refused unchecked while the queue is full. It cannot
//! be let ahead: a guess that was not answered at once would then be known to be wrong, without waiting for its turn.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use crate::api::error::{ApiError, ApiResult};

const FREE_FAILURES: u32 = 10;
const PAUSE: Duration = Duration::from_millis(100);
/// An address is forgiven once it has not failed for this long.
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MAX_WAITING: usize = 256;
/// Addresses beyond this many share one queue.
const MAX_ADDRESSES: usize = 4096;

/// The recent failures of each address. `None` stands for those that did not fit.
#[derive(Default)]
pub(super) struct Throttle(Mutex<HashMap<Option<IpAddr>, Failures>>);

struct Failures {
    count: u32,
    last: Instant,
    queue: Arc<Queue>,
}

struct Queue {
    places: Semaphore,
    /// When the next attempt may be checked. The lock is fair, so it is also the queue's order.
    next_turn: tokio::sync::Mutex<Instant>,
}

/// One IPv6 host usually has a whole /64.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

fn too_many() -> ApiError {
    ApiError::new(
        StatusCode::TOO_MANY_REQUESTS,
        "too many wrong keys came from this address; check yours and try again",
    )
}

impl Throttle {
    /// Runs a check of credentials, which fails with 401 if they are wrong.
    pub(super) async fn attempt<T>(&self, peer: IpAddr, check: impl Future<Output = ApiResult<T>>) -> ApiResult<T> {
        let is_wrong =
            |outcome: &ApiResult<T>| matches!(outcome, Err(error) if error.status == StatusCode::UNAUTHORIZED);
        let address = network(peer);
        let Some(queue) = self.queue_of(address) else {
            let outcome = check.await;
            if is_wrong(&outcome) {
                self.count_failure(address);
            }
            return outcome;
        };
        let _place = queue.places.try_acquire().map_err(|_| too_many())?;
        let mut next_turn = queue.next_turn.lock().await;
        sleep_until(*next_turn).await;
        let outcome = check.await;
        if !is_wrong(&outcome) {
            return outcome;
        }
        *next_turn = Instant::now() + PAUSE;
        self.count_failure(address);
        Err(too_many())
    }

    fn queue_of(&self, address: IpAddr) -> Option<Arc<Queue>> {
        let all = self.0.lock();
        let failures = all.get(&Some(address)).or_else(|| all.get(&None))?;
        (failures.count >= FREE_FAILURES && failures.last.elapsed() < FORGET_AFTER).then(|| failures.queue.clone())
    }

    fn count_failure(&self, address: IpAddr) {
        let now = Instant::now();
        let mut all = self.0.lock();
        all.retain(|_, failures| now - failures.last < FORGET_AFTER);
        let slot = Some(address).filter(|_| all.len() < MAX_ADDRESSES || all.contains_key(&Some(address)));
        let failures = all.entry(slot).or_insert_with(|| {
            let queue = Queue { places: Semaphore::new(MAX_WAITING), next_turn: now.into() };
            Failures { count: 0, last: now, queue: Arc::new(queue) }
        });
        failures.count = failures.count.saturating_add(1);
        failures.last = now;
        // What was typed is never logged: a mistaken access key is often the secret.
        match failures.count {
            ..FREE_FAILURES => tracing::warn!(target: "tomos::audit", peer = %address, "refused a wrong key"),
            FREE_FAILURES => tracing::warn!(target: "tomos::audit", peer = %address, "slowing repeated wrong keys"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn guess(throttle: &Throttle, peer: &str) -> StatusCode {
        let wrong = async { Err::<(), _>(ApiError::new(StatusCode::UNAUTHORIZED, "wrong")) };
        throttle.attempt(peer.parse().unwrap(), wrong).await.unwrap_err().status
    }

    #[tokio::test]
    async fn one_network_is_slowed_and_its_neighbour_is_not() {
        let throttle = Throttle::default();
        for host in 0..FREE_FAILURES {
            assert_eq!(guess(&throttle, &format!("2001:db8:0:1::{host}")).await, StatusCode::UNAUTHORIZED);
        }
        assert_eq!(guess(&throttle, "2001:db8:0:1::ffff").await, StatusCode::TOO_MANY_REQUESTS);
        assert_eq!(guess(&throttle, "2001:db8:0:2::1").await, StatusCode::UNAUTHORIZED);
    }

    #[tokio::test]
    async fn a_full_queue_refuses_a_key_without_checking_it() {
        let (throttle, address) = (Throttle::default(), IpAddr::from([192, 0, 2, 1]));
        (0..FREE_FAILURES).for_each(|_| throttle.count_failure(address));
        let queue = throttle.queue_of(address).unwrap();
        let _all_places = queue.places.try_acquire_many(MAX_WAITING as u32).unwrap();
        let refusal = throttle.attempt(address, async { Ok(()) }).await.unwrap_err();
        assert_eq!(refusal.status, StatusCode::TOO_MANY_REQUESTS);
    }

    #[tokio::test]
    async fn the_right_key_passes_behind_a_crowd_of_wrong_ones() {
        let throttle = Throttle::default();
        let crowd = futures_util::future::join_all((0..FREE_FAILURES + 3).map(|_| guess(&throttle, "192.0.2.1")));
        let right = throttle.attempt([192, 0, 2, 1].into(), async { Ok(()) });
        let (guesses, right) = futures_util::future::join(crowd, right).await;
        assert_eq!(guesses.iter().filter(|&&status| status == StatusCode::TOO_MANY_REQUESTS).count(), 3);
        right.unwrap();
    }
}
