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
