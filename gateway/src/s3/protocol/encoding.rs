//! The text encodings that S3 uses: percent-encoding, base64, HTTP's dates, and files as editors save them.

use std::borrow::Cow;
use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_decode_str, utf8_percent_encode};

use crate::Timestamp;
use crate::objects::lock::Mode;

const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const PATH: &AsciiSet = &COMPONENT.remove(b'/');

pub(crate) fn encode_component(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, COMPONENT)
}

pub(crate) fn encode_path(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, PATH)
}

/// Fails unless the result is UTF-8 with no zero byte.
pub(in crate::s3) fn decode_path(text: &str) -> Option<Cow<'_, str>> {
    percent_decode_str(text).decode_utf8().ok().filter(|decoded| !decoded.contains('\0'))
}

/// The pairs of a query string, in which `+` is a space. A name without `=` has an empty value.
pub(in crate::s3) fn decode_pairs(text: &str) -> Option<Vec<(String, String)>> {
    let decode = |text: &str| match text.contains('+') {
        true => decode_path(&text.replace('+', " ")).map(Cow::into_owned),
        false => decode_path(text).map(Cow::into_owned),
    };
    let pairs = text.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| decode(name).zip(decode(value))).collect()
}

pub(crate) fn encode_base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(in crate::s3) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

/// Digits only: `str::parse` would take a sign.
pub(in crate::s3) fn parse_number<N: std::str::FromStr>(text: &str) -> Option<N> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

pub(in crate::s3) fn format_http_date(time: Timestamp) -> String {
    httpdate::fmt_http_date(time.into())
}

/// Also takes numeric zones, and does not mind a wrong day of the week.
pub(crate) fn parse_http_date(text: &str) -> Option<Timestamp> {
    if let Ok(time) = httpdate::parse_http_date(text) {
        return Some(Timestamp(time.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64));
    }
    let parser = jiff::fmt::rfc2822::DateTimeParser::new();
    let time = parser.parse_timestamp(text.split_once(", ").map_or(text, |(_, date)| date)).ok()?;
    u64::try_from(time.as_millisecond()).ok().map(Timestamp)
}

/// A document's text, without any byte-order mark: UTF-8, or UTF-16 as PowerShell writes it.
pub(in crate::s3) fn decode_document(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok().map(Cow::Owned)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => std::str::from_utf8(bytes).ok().map(|text| text.trim_start_matches('\u{feff}').into()),
    }
}

/// The names that S3 gives to the values of a type.
pub(crate) struct Names<T: 'static>(pub(crate) &'static [(&'static str, T)]);

/// Object lock's modes and legal holds, in requests and in policies.
pub(crate) const MODES: Names<Mode> = Names(&[("GOVERNANCE", Mode::Governance), ("COMPLIANCE", Mode::Compliance)]);
pub(crate) const HOLDS: Names<bool> = Names(&[("ON", true), ("OFF", false)]);

impl<T: Copy + PartialEq> Names<T> {
    pub(crate) fn value(&self, name: &str) -> Option<T> {
        self.0.iter().find(|(own, _)| *own == name).map(|(_, value)| *value)
    }

    pub(crate) fn name(&self, value: T) -> &'static str {
        self.0.iter().find(|(_, own)| *own == value).map_or("", |(name, _)| name)
    }
}
