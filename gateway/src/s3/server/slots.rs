//! The bound on requests under way.
//!
//! Any request may take a shared slot. When those are gone, each user can still have a few slots from a reserve, so
//! that one busy user cannot shut out the rest.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::limits::{RESERVED_REQUESTS, RESERVED_REQUESTS_PER_USER, SHARED_REQUESTS};

/// The user in each reserved slot that is taken. Anonymous callers count as one user, with an empty name.
type Holders = Arc<Mutex<Vec<String>>>;

pub(in crate::s3) struct RequestSlots {
    shared: Arc<Semaphore>,
    reserve: Holders,
}

/// One request's slot, until it is dropped.
pub(in crate::s3) enum RequestSlot {
    Shared { _permit: OwnedSemaphorePermit },
    Reserved { reserve: Holders, user: String },
}

impl RequestSlots {
    pub(in crate::s3) fn new() -> Self {
        RequestSlots { shared: Arc::new(Semaphore::new(SHARED_REQUESTS)), reserve: Holders::default() }
    }

    pub(in crate::s3) fn take(&self, user: Option<&str>) -> Result<RequestSlot> {
        if let Ok(permit) = self.shared.clone().try_acquire_owned() {
            return Ok(RequestSlot::Shared { _permit: permit });
        }
        let (user, mut holders) = (user.unwrap_or_default(), self.reserve.lock());
        let own = holders.iter().filter(|holder| *holder == user).count();
        if holders.len() >= RESERVED_REQUESTS || own >= RESERVED_REQUESTS_PER_USER {
            return Err(Code::SlowDown.because("The server is at its limit of requests"));
        }
        holders.push(user.to_owned());
        Ok(RequestSlot::Reserved { reserve: self.reserve.clone(), user: user.to_owned() })
    }
}

impl Drop for RequestSlot {
    fn drop(&mut self) {
        let RequestSlot::Reserved { reserve, user } = self else { return };
        let mut holders = reserve.lock();
        if let Some(at) = holders.iter().position(|holder| holder == user) {
            holders.swap_remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reserve_is_bounded_for_each_user_and_in_all() {
        let slots = RequestSlots::new();
        let take_all = |user| std::iter::from_fn(|| slots.take(user).ok()).collect::<Vec<_>>();
        let mut held = [Some("busy"), None, Some("ann"), Some("sam"), Some("zoe")].map(take_all);
        assert_eq!(held.each_ref().map(Vec::len), [512 + 16, 16, 16, 16, 0]);
        held[2].clear();
        assert_eq!([Some("busy"), Some("zoe")].map(|user| take_all(user).len()), [0, 16]);
    }
}
