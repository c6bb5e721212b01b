//! The layout that `--layout auto` picks for a number of servers.

use tomos_codec::Layout;

/// Parity rises at the step, its square and its cube.
const PARITY_RISES: u32 = 3;

/// The layout for `servers` servers, never wider than they are many.
///
/// `floor_m` is the parity reached before. It is kept, at the cost of `k`, as far as the servers allow.
pub fn auto_layout(servers: usize, parity_step: usize, floor_m: usize) -> Layout {
    let servers = servers.max(1);
    let (k, m) = match servers {
        ..=3 => (2, 1),
        4..=11 => (4, 2),
        12..=15 => (6, 2),
        _ => (8, 2),
    };
    let reached = |&power: &u32| parity_step.checked_pow(power).is_some_and(|at| at <= servers);
    let m = (m + (1..=PARITY_RISES).filter(reached).count()).max(floor_m).min(Layout::MAX_M).min(servers - 1);
    Layout::new(k.min(servers - m), m).expect("k is from 1 to 8, and m is at most MAX_M")
}
