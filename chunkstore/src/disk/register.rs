//! Small values that are replaced atomically. Each file holds its value twice, so that one flipped bit or bad
//! sector does not cost the drive its label.
//!
//! A new value is flushed as a draft and then renamed over the old one, so a crash leaves one or the other whole. A write
//! that fails may also leave either.

use std::io::{self, ErrorKind};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Disk, FileName, Register, is_out_of_space};
use crate::checksum::crc32c;
use crate::level::Level;

const MAGIC: &[u8; 5] = b"TOMOS";

/// Each copy is padded to whole sectors.
const SECTOR: usize = 4096;
const BALLAST_LEN: usize = 32 << 10;

/// Sets a little space aside, if there is any, so that a store whose disk something else has filled can still start.
pub(crate) fn keep_ballast(disk: &dyn Disk) {
    if disk.open(FileName::Ballast).and_then(|file| file.size()).ok() != Some(BALLAST_LEN as u64) {
        let _ = write_ballast(disk);
    }
}

pub(crate) fn write_ballast(disk: &dyn Disk) -> io::Result<()> {
    let file = disk.create(FileName::Ballast)?;
    file.write(0, &[&vec![0; BALLAST_LEN]]).and_then(|()| file.sync())
}

/// Durably replaces the register's value.
pub fn write<T: Serialize>(disk: &dyn Disk, register: Register, value: &T) -> io::Result<()> {
    write_at_level(disk, register, value, Level::FIRST)
}

/// As [`write`], in a file that a release below `level` refuses.
pub(crate) fn write_at_level<T: Serialize>(
    disk: &dyn Disk,
    register: Register,
    value: &T,
    level: Level,
) -> io::Result<()> {
    let mut copy = postcard::to_extend(value, [&MAGIC[..], &[level.0]].concat()).map_err(io::Error::other)?;
    copy.resize((copy.len() + 4).next_multiple_of(SECTOR) - 4, 0);
    copy.extend(crc32c(&[&copy]).to_le_bytes());
    let draft = || {
        let file = disk.create(FileName::Draft(register))?;
        file.write(0, &[&copy, &copy]).and_then(|()| file.sync())
    };
    match draft() {
        Err(error) if is_out_of_space(&error) && disk.remove(FileName::Ballast).is_ok() => {
            // Some file systems free the blocks only once the removal is durable.
            disk.sync_names().and_then(|()| draft())?;
        }
        other => other?,
    }
    disk.rename(FileName::Draft(register), FileName::Register(register))?;
    disk.sync_names()
}

/// The register's value, or `None` if it was never written. A damaged one fails with `InvalidData`, and one from a
/// newer release with `Unsupported`.
pub fn read<T: DeserializeOwned>(disk: &dyn Disk, register: Register) -> io::Result<Option<T>> {
    Ok(read_with_level(disk, register)?.map(|(value, _)| value))
}

/// As [`read`], with the level that the file was written at.
pub(crate) fn read_with_level<T: DeserializeOwned>(
    disk: &dyn Disk,
    register: Register,
) -> io::Result<Option<(T, Level)>> {
    let file = match disk.open(FileName::Register(register)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let half = file.size()? / 2;
    let copy_at = |offset| parse(register, &file.read(offset, half as usize)?);
    copy_at(0).or_else(|_| copy_at(half)).map(Some)
}

fn parse<T: DeserializeOwned>(register: Register, copy: &[u8]) -> io::Result<(T, Level)> {
    let damaged = || io::Error::new(ErrorKind::InvalidData, format!("the drive's {register:?} file is damaged"));
    let (body, checksum) = copy.split_last_chunk().ok_or_else(damaged)?;
    if crc32c(&[body]) != u32::from_le_bytes(*checksum) {
        return Err(damaged());
    }
    match body.strip_prefix(MAGIC).and_then(<[u8]>::split_first).ok_or_else(damaged)? {
        (&version, value) if Level(version) <= Level::CURRENT => {
            Ok((postcard::from_bytes(value).map_err(|_| damaged())?, Level(version)))
        }
        (version, _) => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!(
                "the drive has format {version}, and this tomos reads up to format {}; upgrade tomos",
                Level::CURRENT
            ),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::SimulatedDisk;

    #[test]
    fn a_full_disk_gives_up_its_ballast_for_a_register() {
        for full in [ErrorKind::StorageFull, ErrorKind::QuotaExceeded] {
            let disk = SimulatedDisk::new(1, BALLAST_LEN as u64);
            disk.set_error_when_full(full);
            keep_ballast(&disk);
            assert_eq!(disk.space().unwrap().available, 0);
            write(&disk, Register::Label, &7u8).unwrap();
            assert_eq!(read(&disk.crash(), Register::Label).unwrap(), Some(7u8));
        }
    }

    #[test]
    fn a_register_outlives_a_flipped_bit() {
        for seed in 0..200 {
            let disk = SimulatedDisk::new(seed, 1 << 20);
            write(&disk, Register::Label, &7u8).unwrap();
            disk.flip_bits(1, |_| true);
            assert_eq!(read(&disk, Register::Label).unwrap(), Some(7u8));
        }
    }
}
