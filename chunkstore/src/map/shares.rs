//! Each server's fair share of the chunks: by capacity, as far as the rules of placement allow.

use super::band::Server;

/// Enough halvings to settle any ratio of two 64-bit capacities.
const BISECTIONS: usize = 100;

/// The fraction of all chunks of `width` shards that each server should hold a shard of.
///
/// No share exceeds 1, and each zone's total stays between the fewest and the most shards that an even spread gives it.
pub(super) fn fair_shares(servers: &[Server], zones: &[Vec<usize>], width: usize) -> Vec<f64> {
    let holds = |level: usize| zones.iter().map(|zone| zone.len().min(level)).sum::<usize>();
    let most = (1..width).find(|&level| holds(level) >= width).unwrap_or(width);
    let share = |server: usize, per_byte: f64| (servers[server].capacity * per_byte).min(1.0);
    let wanted = |zone: &[usize], per_byte| zone.iter().map(|&server| share(server, per_byte)).sum::<f64>();
    let allowed = |zone: &[usize], per_byte| {
        wanted(zone, per_byte).clamp(zone.len().min(most - 1) as f64, zone.len().min(most) as f64)
    };

    let overall = solve(width as f64, |per_byte| zones.iter().map(|zone| allowed(zone, per_byte)).sum());
    let mut shares = vec![0.0; servers.len()];
    for zone in zones {
        let total = allowed(zone, overall);
        let per_byte = if total == wanted(zone, overall) { overall } else { solve(total, |x| wanted(zone, x)) };
        for &server in zone {
            shares[server] = share(server, per_byte);
        }
    }
    shares
}

/// The least `x` up to 1 at which the rising function `total` reaches `goal`.
fn solve(goal: f64, total: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..BISECTIONS {
        let middle = (low + high) / 2.0;
        if total(middle) < goal { low = middle } else { high = middle }
    }
    high
}
