//! Benchmarks. They return figures, which the command line prints.

pub(crate) mod s3;
