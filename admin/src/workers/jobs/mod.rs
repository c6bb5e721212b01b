//! The jobs. Each is a short loop over the health count and the steps.

mod collect;
mod lifecycle;
pub(super) mod pack;
mod protect;
mod rebalance;
pub(super) mod relink;
mod repair;
mod scrub;

use super::runner::Job;

pub(super) fn all() -> [Box<dyn Job>; 6] {
    [
        Box::new(repair::Repair),
        Box::new(scrub::Scrub),
        Box::new(collect::Collect::default()),
        Box::new(rebalance::Rebalance),
        Box::new(protect::Protect),
        Box::new(lifecycle::Lifecycle::default()),
    ]
}
