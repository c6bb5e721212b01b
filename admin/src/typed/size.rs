//! Sizes as people type them.

/// The bytes in a whole number with a binary or decimal unit, such as `4KiB`, `4k` or `10MB`.
pub(crate) fn parse(text: &str) -> Option<u64> {
    let text = text.trim();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_lowercase();
    let unit = match unit.as_bytes() {
        [] | b"b" => 1,
        [prefix, suffix @ ..] => {
            let power = b"kmgtp".iter().position(|it| it == prefix)? as u32 + 1;
            match suffix {
                [] | b"i" | b"ib" => 1024u64.pow(power),
                b"b" => 1000u64.pow(power),
                _ => return None,
            }
        }
    };
    digits.parse::<u64>().ok()?.checked_mul(unit)
}

/// A size above zero, or `None` for `none`.
#[derive(Clone, Copy)]
pub(crate) struct Limit(pub(crate) Option<u64>);

impl std::str::FromStr for Limit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match parse(text) {
            _ if text.trim().eq_ignore_ascii_case("none") => Ok(Limit(None)),
            Some(0) => Err("0 could mean no limit or no writes; give none, or 1"),
            Some(bytes) => Ok(Limit(Some(bytes))),
            None => Err("give a whole number with a unit, such as 500GiB or 2TB, or none"),
        }
    }
}
