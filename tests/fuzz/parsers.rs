//! Feeds the parser that `TOMOS_FUZZ` names. One binary serves them all, so that it is linked once.

#![no_main]

use std::sync::LazyLock;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("TOMOS_FUZZ").as_deref() {
    Ok("records") => tomos_chunkstore::fuzz::records,
    Ok("protocol") => tomos_chunkstore::fuzz::protocol,
    _ => panic!("set TOMOS_FUZZ to records or protocol"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| PARSER(bytes));
