//! The variables that turn a quick test into a long one.

use std::env;

/// `quick`, or `full` if `TOMOS_TEST_FULL` is set.
pub fn sized<T>(quick: T, full: T) -> T {
    if env::var_os("TOMOS_TEST_FULL").is_some() { full } else { quick }
}

/// `TOMOS_TEST_SEED`, or else 1: what chooses a test's operations and faults.
pub fn seed() -> u64 {
    env::var("TOMOS_TEST_SEED").map_or(1, |seed| seed.parse().expect("TOMOS_TEST_SEED is a number"))
}

/// `TOMOS_TEST_ROUNDS`, or else `quick`.
pub fn rounds(quick: u64) -> u64 {
    env::var("TOMOS_TEST_ROUNDS").map_or(quick, |rounds| rounds.parse().expect("TOMOS_TEST_ROUNDS is a number"))
}
