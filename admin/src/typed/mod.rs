//! Reading what operators type, so that nothing is silently taken for something else.

mod confirm;
pub(crate) mod duration;
pub(crate) mod places;
pub(crate) mod size;

use std::io;
use std::path::Path;

pub(crate) use confirm::{Confirmation, ask_or_warn};

/// A text file as editors save one: UTF-8 with or without a byte-order mark, or UTF-16 with one.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    let bytes = std::fs::read(path)?;
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    // An error is the number of the first line that is not text.
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes).ok_or(1),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes).ok_or(1),
        _ => str::from_utf8(&bytes).map(str::to_owned).map_err(|error| line_at(&bytes, error.valid_up_to())),
    };
    let text = text.and_then(|text| text.find('\0').map_or(Ok(text.clone()), |at| Err(line_at(text.as_bytes(), at))));
    let unreadable =
        |line| io::Error::new(io::ErrorKind::InvalidData, format!("line {line} is not UTF-8; save it as UTF-8"));
    text.map(|text| text.trim_start_matches('\u{feff}').to_owned()).map_err(unreadable)
}

/// The number of the line that an offset lies in.
pub(crate) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}
