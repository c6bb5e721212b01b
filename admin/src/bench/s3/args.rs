//! The options of `tomos bench s3`.

use std::time::Duration;

use clap::value_parser;
use http::Uri;

use super::dataset::MAX_OBJECTS;
use super::load::Load;

/// The most that one PUT may carry.
const MAX_SIZE: u64 = 5 << 30;
const MAX_CONCURRENCY: i64 = 4096;
const MAX_NAME_LEN: usize = 63;
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);
/// Used if `--bucket` is not.
pub(super) const DEFAULT_BUCKET: &str = "tomos-bench";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The server, as http://HOST:PORT or https://HOST:PORT
    #[arg(long, value_name = "URL", value_parser = endpoint)]
    pub(super) endpoint: Uri,
    /// The bucket, created if need be; only keys under tomos-bench/ are touched
    #[arg(long, default_value = DEFAULT_BUCKET, value_parser = name)]
    pub(super) bucket: String,
    /// The region to sign for
    #[arg(long, default_value = "us-east-1", value_parser = name)]
    pub(super) region: String,
    /// The loads to run, in order
    #[arg(long, value_delimiter = ',', default_value = "put,get")]
    pub(super) load: Vec<Load>,
    /// The sizes of objects; every load runs at each
    #[arg(long, value_delimiter = ',', default_value = "4KiB,64MiB", value_parser = size)]
    pub(super) size: Vec<u64>,
    /// Requests in flight; every load runs at each
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "16")]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_CONCURRENCY))]
    pub(super) concurrency: Vec<u16>,
    /// How long each load runs
    #[arg(long, default_value = "5s", value_parser = duration)]
    pub(super) duration: Duration,
    /// End each load after this many requests, rather than after a time
    #[arg(long, value_name = "N", conflicts_with = "duration", value_parser = value_parser!(u64).range(1..))]
    pub(super) requests: Option<u64>,
    /// How many objects to write first, for the loads that read [default: 256 MiB of them, at most 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_OBJECTS))]
    pub(super) objects: Option<u64>,
    /// The length of a ranged read
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = size)]
    pub(super) range_size: u64,
    /// The entries in a page of a listing
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u64).range(1..=1000))]
    pub(super) page_size: u64,
    /// Sign the SHA-256 of each upload, which costs both sides time
    #[arg(long)]
    pub(super) sign_payload: bool,
    /// Keep those first objects under a name; a later run with that name writes only the ones it lacks
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub(super) keep: Option<String>,
    /// Remove the objects kept under a name, and run no load
    #[arg(long, value_name = "NAME", value_parser = name, conflicts_with_all = ["keep", "load", "size", "objects"])]
    pub(super) remove: Option<String>,
}

fn endpoint(text: &str) -> Result<Uri, &'static str> {
    let is_bare = |uri: &Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.path() == "/"
            && uri.host().is_some_and(|host| !host.is_empty())
            // A port that is no number would be taken as the default one.
            && uri.authority().is_some_and(|all| uri.port().is_some() || Some(all.as_str()) == uri.host())
            && !text.contains(['@', '?', '#'])
    };
    text.parse().ok().filter(is_bare).ok_or("it must look like http://HOST:PORT or https://HOST:PORT")
}

/// Names go into paths and headers as they are.
fn name(text: &str) -> Result<String, String> {
    let is_plain = text.len() <= MAX_NAME_LEN
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if is_plain {
        Ok(text.to_owned())
    } else {
        Err(format!(
            "use up to {MAX_NAME_LEN} letters, digits, dots, dashes and underscores, with a letter or digit first"
        ))
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    crate::typed::size::parse(text)
        .filter(|size| (1..=MAX_SIZE).contains(size))
        .ok_or("a size is a whole number and a unit, from 1B to 5GiB, such as 4KiB or 10MB")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && *time <= MAX_DURATION);
    duration.ok_or("a duration is such as 500ms, 10s or 2m, and at most 7 days")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        assert_eq!(["7", "4KiB", "4k", "10MB", "5GiB"].map(size), [7, 4096, 4096, 10_000_000, 5 << 30].map(Ok));
        for bad in ["", "0", "-1", "KiB", "1.5M", "6GiB", "4 parsecs", "18446744073709551615G", "4é"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_endpoint_is_a_scheme_a_host_and_a_port() {
        for good in ["http://127.0.0.1:9000", "https://s3.example/", "http://[::1]:9000"] {
            assert!(endpoint(good).is_ok(), "{good}");
        }
        for bad in ["", "host:9000", "ftp://host", "http://host/b", "http://a:b@host", "http://host:99999", "http://:9"]
        {
            assert!(endpoint(bad).is_err(), "{bad}");
        }
    }
}
