//! Grows clusters of mixed drives one server at a time with the real balancer, and prints what it did.
//!
//! `cargo run --release -p tomos-chunkstore --example placement [SERVERS]`

#[path = "../tests/placement/cluster.rs"]
mod cluster;

use std::time::Instant;

use cluster::{Cluster, member};
use tomos_chunkstore::ServerId;

const TERABYTES: [u64; 4] = [4, 8, 12, 16];
const PARITY_STEP: usize = 16;
/// Drives are all of one size until there are this many.
const MIXED_FROM: usize = 24;
const REPORTS: [usize; 4] = [MIXED_FROM, 100, 300, 1000];

fn main() {
    let servers = std::env::args().nth(1).map_or(1000, |text| text.parse().expect("a number of servers"));
    println!(
        "| Zones | Servers | Join: worst, mean | Fullest | Best possible | Drain | Sources, targets | Map | Time |"
    );
    println!("|---|---|---|---|---|---|---|---|---|");
    for zones in [1, 3, 5, 40] {
        grow(servers, zones);
    }
}

/// Each line covers the joins since the line before, and the drain of a copy of the cluster.
fn grow(servers: usize, zones: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut cluster = Cluster::new((0..6).map(|id| member(id, 8, id as usize % zones)).collect(), PARITY_STEP);
    let (mut joins, mut fullest, mut best) = (Vec::new(), 0.0_f64, 0.0_f64);
    for count in 7..=servers {
        let terabytes = if count <= MIXED_FROM { 8 } else { TERABYTES[random.usize(..TERABYTES.len())] };
        let started = Instant::now();
        joins.push(cluster.join(terabytes, cluster.smallest_zone(zones)));
        let time = started.elapsed().as_millis();
        (fullest, best) = (fullest.max(cluster.fullest(cluster.width)), best.max(cluster.best_possible()));
        if !REPORTS.contains(&count) && count != servers {
            continue;
        }
        let victim = ServerId(random.u32(..count.min(MIXED_FROM) as u32));
        let (sources, targets) = cluster.rebuilders(victim);
        let mut drained = cluster.clone();
        let drain = drained.drain(victim);
        (fullest, best) = (fullest.max(drained.fullest(drained.width)), best.max(drained.best_possible()));
        let (worst, mean) = (joins.iter().copied().fold(0.0, f64::max), joins.iter().sum::<f64>() / joins.len() as f64);
        let size = postcard::to_stdvec(&cluster.map).expect("a map can be encoded").len().div_ceil(1024);
        println!(
            "| {zones} | {count} | {worst:.2}, {mean:.2} | {fullest:.2} | {best:.2} | {drain:.2} \
             | {sources}, {targets} | {size} KiB | {time} ms |"
        );
        (joins, fullest, best) = (Vec::new(), 0.0, 0.0);
    }
}
