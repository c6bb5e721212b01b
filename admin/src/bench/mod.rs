//! Benchmarks. They return figures, which the command line prints.

pub(crate) mod codec;
pub(crate) mod s3;
