//! Feeds the parser that `TOMOS_FUZZ` names. One binary serves them all, so that it is linked once.

#![no_main]

use std::sync::LazyLock;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("TOMOS_FUZZ").as_deref() {
    Ok("records") => tomos_chunkstore::fuzz::records,
    Ok("protocol") => tomos_chunkstore::fuzz::protocol,
    Ok("authorization") => tomos_gateway::s3::fuzz::authorization,
    Ok("chunked") => tomos_gateway::s3::fuzz::chunked,
    Ok("range") => tomos_gateway::s3::fuzz::range,
    Ok("xml") => tomos_gateway::s3::fuzz::xml,
    Ok("policy") => tomos_gateway::s3::fuzz::policy,
    _ => panic!("set TOMOS_FUZZ to records, protocol, authorization, chunked, range, xml or policy"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| PARSER(bytes));
