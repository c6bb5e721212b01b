//! Byte ranges in `Range` and `x-amz-copy-source-range`.

use std::ops::Range;

use crate::s3::Result;
use crate::s3::error::Code;

/// A position too large for any object is as good as the largest.
fn position(text: &str) -> Option<u64> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().unwrap_or(u64::MAX))
}

/// The part of an object that a `Range` header asks for.
/// As on Amazon, a header that is malformed or names several ranges asks for nothing special.
pub(in crate::s3) fn requested(header: &str, size: u64) -> Result<Option<Range<u64>>> {
    let Some((first, last)) = header.strip_prefix("bytes=").and_then(|range| range.trim().split_once('-')) else {
        return Ok(None);
    };
    let range = match (position(first), position(last)) {
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1).min(size),
        (Some(first), None) if last.is_empty() => first..size,
        (None, Some(suffix)) if first.is_empty() && suffix > 0 && size == 0 => return Ok(None),
        (None, Some(suffix)) if first.is_empty() => size.saturating_sub(suffix)..size,
        _ => return Ok(None),
    };
    if range.is_empty() {
        let error = Code::InvalidRange.because("The requested range is not satisfiable");
        let error = error.with("RangeRequested", header).with("ActualObjectSize", size);
        return Err(error.with_header("content-range", format!("bytes */{size}")));
    }
    Ok(Some(range))
}

/// The range to copy, which must have both ends and lie within the source.
pub(in crate::s3) fn to_copy(header: &str, size: u64) -> Result<Range<u64>> {
    let ends = header.strip_prefix("bytes=").and_then(|range| range.split_once('-'));
    match ends.and_then(|(first, last)| position(first).zip(position(last))) {
        Some((first, last)) if first <= last && last < size => Ok(first..last + 1),
        Some((first, last)) if first <= last => Err(Code::InvalidRange.because(format!("The source has {size} bytes"))),
        _ => Err(Code::InvalidArgument
            .because("x-amz-copy-source-range must have the form bytes=first-last")
            .argument("x-amz-copy-source-range", header)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn each_form_selects_what_http_says() {
        let cases = [("0-0", 0..1), ("2-", 2..10), ("-3", 7..10), ("-30", 0..10), ("4-99999999999999999999999", 4..10)];
        for (range, expected) in cases {
            assert_eq!(requested(&format!("bytes={range}"), 10).unwrap(), Some(expected));
        }
        for ignored in ["bytes=5-2", "bytes=0-1,3-4", "items=0-1", "bytes=-", "bytes=+1-2"] {
            assert_eq!(requested(ignored, 10).unwrap(), None);
        }
        for unsatisfiable in ["bytes=10-", "bytes=10-20", "bytes=-0"] {
            assert_eq!(requested(unsatisfiable, 10).unwrap_err().code, Code::InvalidRange);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn an_accepted_range_lies_within_the_object(
            header in "bytes=[0-9]{0,2}-[0-9]{0,2}|bytes=[0-9]{0,22}-[0-9]{0,22}|(bytes=)?[-0-9, é]{0,8}",
            size in prop_oneof![0..100u64, any::<u64>()],
        ) {
            for range in requested(&header, size).ok().flatten().into_iter().chain(to_copy(&header, size)) {
                prop_assert!(range.start < range.end && range.end <= size);
            }
        }
    }
}
