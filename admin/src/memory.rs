//! How much memory a gateway may use for buffers and caches.

use std::fs::read_to_string;
use std::path::Path;

/// Room for one chunk in each share of the budget.
pub(crate) const LEAST: u64 = 64 << 20;
/// More buys nothing until there are hundreds of fast clients, and the page cache has better use for it.
const MOST_BY_DEFAULT: u64 = 4 << 30;

/// The value of `--memory`.
pub(crate) fn parse(text: &str) -> Result<u64, &'static str> {
    crate::typed::size::parse(text)
        .filter(|&size| size >= LEAST)
        .ok_or("give a size of at least 64MiB, such as 512MiB or 2GiB")
}

/// The limits of this process's control group and of those above it, under either version of cgroups.
fn cgroup_limits() -> Vec<u64> {
    let mut limits = Vec::new();
    for line in read_to_string("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        let limit = |group| read_to_string(Path::new(root).join(group).join(file)).ok()?.trim().parse::<u64>().ok();
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit));
    }
    limits
}

/// A quarter of what the machine or the control group has.
pub(crate) fn default_budget() -> u64 {
    let machine = rustix::system::sysinfo();
    let machine = (u128::from(machine.totalram) * u128::from(machine.mem_unit)) as u64;
    (cgroup_limits().into_iter().fold(machine, u64::min) / 4).clamp(LEAST, MOST_BY_DEFAULT)
}
