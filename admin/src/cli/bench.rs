//! `tomos bench`: runs a benchmark and prints its figures.

use super::output::Output;
use super::table::{Cell, table};
use super::units;
use crate::bench::{codec, s3};

#[derive(clap::Subcommand)]
pub(super) enum Bench {
    /// Measure the erasure codes on one core, and check what they compute
    #[command(after_help = "\
Speeds count the bytes of the stripe. Decoding shows the slowest pattern of lost rows, and re-projection the slowest \
step of the chain that restores one shard.

Examples:
  tomos bench codec
  tomos bench codec --codec mojette,rs --layout 10+4 --stripe-kib 320 --json")]
    Codec {
        #[command(flatten)]
        args: codec::Args,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
    /// Put a load on any S3 server, check what it returns, and remove what was written
    #[command(after_help = "\
It signs with TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY, or else with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.

Examples:
  tomos bench s3 --endpoint http://127.0.0.1:9000
  tomos bench s3 --endpoint http://127.0.0.1:9000 --load range,mixed --size 16MiB --concurrency 1,64
  tomos bench s3 --endpoint http://127.0.0.1:9000 --size 4KiB --objects 1000000 --keep big --load get,list,folders
  tomos bench s3 --endpoint http://127.0.0.1:9000 --remove big")]
    S3 {
        #[command(flatten)]
        args: Box<s3::Args>,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
}

impl Bench {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        match self {
            Bench::Codec { args, json } => Output { json }.show(&codec::run(&args)?, |rows| codec_table(rows)),
            Bench::S3 { args, json } => {
                let mut rows = Vec::new();
                let outcome = s3::run(*args, &mut rows).await;
                if !rows.is_empty() || json {
                    Output { json }.show(&rows, |rows| s3_table(rows))?;
                }
                outcome
            }
        }
    }
}

fn codec_table(rows: &[codec::Row]) -> String {
    let cells = |row: &codec::Row| {
        [
            Cell::text(row.codec.to_string()),
            Cell::text(&row.layout),
            Cell::text(row.op),
            Cell::number(row.lost.to_string()),
            Cell::number(units::bytes(row.stripe_bytes as u64)),
            Cell::number(format!("{:.1}", row.gb_per_s)),
        ]
    };
    let headings = ["CODEC", "LAYOUT", "OPERATION", "LOST", "STRIPE", "GB/S"];
    let table = table(headings, rows.iter().map(cells), "A layout without parity has nothing to measure.");
    format!("{table}\n\nKernel: {}", tomos_codec::bench::kernel_name())
}

fn s3_table(rows: &[s3::Row]) -> String {
    let headings =
        ["LOAD", "SIZE", "CLIENTS", "REQUESTS", "PER SECOND", "MB/S", "P50 MS", "P90 MS", "P99 MS", "MAX MS"];
    let cells = |row: &s3::Row| {
        let decimal = |value: f64, places: usize| Cell::number(format!("{value:.places$}"));
        [
            Cell::text(if row.load == "mixed" { format!("mixed {}", row.op) } else { row.load.to_owned() }),
            Cell::number(units::bytes(row.size)),
            Cell::number(row.concurrency.to_string()),
            Cell::number(units::count(row.requests)),
            decimal(row.requests_per_s, 1),
            decimal(row.mb_per_s, 1),
            decimal(row.p50_ms, 2),
            decimal(row.p90_ms, 2),
            decimal(row.p99_ms, 2),
            decimal(row.max_ms, 2),
        ]
    };
    table(headings, rows.iter().map(cells), "")
}
