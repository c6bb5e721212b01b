//! `tomos bench codec`: the speed of each erasure code on one core, with its buffers in cache as far as they fit.

use serde::Serialize;
use tomos_codec::bench::{self, Case, Operation};
use tomos_codec::{Codec, Layout};

/// The samples of each case, of which the best counts.
const ROUNDS: usize = 30;

const MAX_STRIPE_KIB: u64 = 16 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The codecs to measure
    #[arg(long, value_delimiter = ',', default_values_t = Codec::ALL)]
    codec: Vec<Codec>,
    /// The layouts to measure
    #[arg(long, value_name = "K+M", value_delimiter = ',', default_values = bench::LAYOUTS)]
    layout: Vec<Layout>,
    /// The sizes of stripe to measure, in KiB
    #[arg(
        long,
        value_name = "KIB",
        value_delimiter = ',',
        default_values_t = bench::STRIPE_KIB,
        value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..=MAX_STRIPE_KIB),
    )]
    stripe_kib: Vec<usize>,
    /// The instruction set to use [default: the best that this processor has]
    #[arg(long, value_parser = bench::kernel_names())]
    kernel: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Row {
    pub codec: Codec,
    pub layout: String,
    pub op: &'static str,
    pub stripe_bytes: usize,
    pub lost: usize,
    pub gb_per_s: f64,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Vec<Row>> {
    anyhow::ensure!(args.kernel.as_deref().is_none_or(bench::choose_kernel), "another kernel is in use already");
    let mut rows = Vec::new();
    for &codec in &args.codec {
        for &layout in &args.layout {
            for operation in Operation::all(layout) {
                for stripe_bytes in args.stripe_kib.iter().map(|kib| kib << 10) {
                    let mut case = Case::new(codec, layout, stripe_bytes);
                    let seconds = bench::race(vec![case.tasks(operation)?], ROUNDS)[0];
                    let (op, lost, gb_per_s) =
                        (operation.name(), operation.lost(), stripe_bytes as f64 / seconds / 1e9);
                    rows.push(Row { codec, layout: layout.to_string(), op, stripe_bytes, lost, gb_per_s });
                }
            }
        }
    }
    Ok(rows)
}
