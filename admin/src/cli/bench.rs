//! `tomos bench`: runs a benchmark and prints its figures.

use super::output::Output;
use super::table::{Cell, table};
use super::units;
use crate::bench::s3;

#[derive(clap::Subcommand)]
pub(super) enum Bench {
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
