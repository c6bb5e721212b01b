//! Telling which subvolumes of btrfs, or datasets of ZFS, share their disks and their free space.

use std::path::Path;

use crate::checksum::crc32c;

const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;

/// One number for all the directories of a pool, if this one is in such. Each subvolume has a file system id of its own.
pub(super) fn pool_of(directory: &Path) -> Option<u64> {
    rustix::fs::statfs(directory).ok().filter(|about| [BTRFS, ZFS].contains(&(about.f_type as u32)))?;
    let mounts = std::fs::read_to_string("/proc/self/mounts").ok()?;
    source_of(&mounts, &directory.canonicalize().ok()?).map(|source| crc32c(&[source.as_bytes()]).into())
}

/// The device or the pool that is mounted nearest above a path. Of two mounts at one place, the later hides the earlier.
fn source_of<'a>(mounts: &'a str, path: &Path) -> Option<&'a str> {
    let above = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ');
        let (source, place, kind) = (fields.next()?, fields.next()?.replace("\\040", " "), fields.next()?);
        let source = if kind == "zfs" { source.split('/').next()? } else { source };
        path.starts_with(&place).then_some((place.len(), source))
    });
    above.max_by_key(|(len, _)| *len).map(|(_, source)| source)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subvolumes_and_datasets_have_the_source_of_their_pool() {
        let mounts = "/dev/sda1 / ext4 rw 0 0\n/dev/sdb /mnt/a btrfs subvol=/a 0 0\n/dev/sdb /mnt/b\\040c btrfs subvol=/b 0 0\n\
                      /dev/sdc /mnt/ab btrfs rw 0 0\ntank/one /tank/one zfs rw 0 0\ntank/two /tank/two zfs rw 0 0";
        let sources = ["/mnt/a/nested", "/mnt/b c", "/mnt/ab", "/tank/one", "/tank/two/x"]
            .map(|it| source_of(mounts, it.as_ref()));
        assert_eq!(sources, ["/dev/sdb", "/dev/sdb", "/dev/sdc", "tank", "tank"].map(Some));
    }
}
