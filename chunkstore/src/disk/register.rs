//! Small values that are replaced atomically. Each file holds its value twice, so that one flipped bit or bad
//! sector does not cost the drive its label.

use std::io::{self, ErrorKind};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Disk, FileName, Register};
use crate::checksum::crc32c;

const MAGIC: &[u8; 5] = b"TOMOS";
const VERSION: u8 = 1;
/// Each copy is padded to whole sectors.
const SECTOR: usize = 512;

/// Durably replaces the register's value.
pub fn write<T: Serialize>(disk: &dyn Disk, register: Register, value: &T) -> io::Result<()> {
    let mut copy = postcard::to_extend(value, [&MAGIC[..], &[VERSION]].concat()).map_err(io::Error::other)?;
    copy.resize((copy.len() + 4).next_multiple_of(SECTOR) - 4, 0);
    copy.extend(crc32c(&[&copy]).to_le_bytes());
    let file = disk.create(FileName::Draft(register))?;
    file.write(0, &[&copy, &copy])?;
    file.sync()?;
    disk.rename(FileName::Draft(register), FileName::Register(register))?;
    disk.sync_names()
}

/// The register's value, or `None` if it was never written. A damaged one fails with `InvalidData`, and one from a
/// newer release with `Unsupported`.
pub fn read<T: DeserializeOwned>(disk: &dyn Disk, register: Register) -> io::Result<Option<T>> {
    let file = match disk.open(FileName::Register(register)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let half = file.size()? / 2;
    let copy_at = |offset| parse(register, &file.read(offset, half as usize)?);
    copy_at(0).or_else(|_| copy_at(half)).map(Some)
}

fn parse<T: DeserializeOwned>(register: Register, copy: &[u8]) -> io::Result<T> {
    let damaged = || io::Error::new(ErrorKind::InvalidData, format!("the drive's {register:?} file is damaged"));
    let (body, checksum) = copy.split_last_chunk().ok_or_else(damaged)?;
    if crc32c(&[body]) != u32::from_le_bytes(*checksum) {
        return Err(damaged());
    }
    match body.strip_prefix(MAGIC).and_then(<[u8]>::split_first).ok_or_else(damaged)? {
        (&VERSION, value) => postcard::from_bytes(value).map_err(|_| damaged()),
        (version, _) => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!("the drive has format {version}, and this tomos reads format {VERSION}; upgrade tomos"),
        )),
    }
}
