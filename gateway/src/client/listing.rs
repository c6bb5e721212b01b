//! Listing another store's buckets, and a bucket's versions key by key.

use http::Method;

use super::{Call, Client, Failure, retrying};
use crate::Timestamp;
use crate::objects::imported::ForeignVersion;
use crate::objects::version::VersionId;
use crate::s3::encoding::parse_http_date;
use crate::s3::xml::Element;

const MAX_BUCKETS: usize = 1_000_000;
/// A key's versions are held together, since they are listed newest first and copied oldest first.
const MAX_VERSIONS_OF_A_KEY: usize = 1_000_000;
/// A page may be empty and still not the last, but not for ever.
const MAX_EMPTY_PAGES: usize = 1000;
const MAX_NAME_BYTES: usize = 4096;
const MAX_ETAG_BYTES: usize = 256;

/// A key, with its versions from the oldest on.
pub(crate) type KeyHistory = (String, Vec<ForeignVersion>);

struct Listed {
    version: ForeignVersion,
    is_latest: bool,
}

/// Tells when a server hands out a marker again, in constant memory (Brent's cycle detection).
#[derive(Default)]
struct LoopGuard {
    pages: u64,
    checkpoint: Vec<(&'static str, String)>,
}

impl LoopGuard {
    fn check(&mut self, marker: &[(&'static str, String)]) -> Result<(), Failure> {
        if marker.is_empty() || marker == self.checkpoint {
            return Err(Failure::malformed("its listing says that more follows, and does not move on"));
        }
        self.pages += 1;
        if self.pages.is_power_of_two() {
            self.checkpoint = marker.to_vec();
        }
        Ok(())
    }
}

impl Client {
    pub(crate) async fn buckets(&self) -> Result<Vec<String>, Failure> {
        let (mut names, mut token, mut guard) = (Vec::new(), None, LoopGuard::default());
        loop {
            let call = Call::new(Method::GET, "", "").query_if("continuation-token", token.as_deref());
            let page = retrying(|| self.fetch(&call, "ListAllMyBucketsResult")).await?;
            let listed = page.all("Buckets").flat_map(|list| list.all("Bucket")).filter_map(|it| it.text_of("Name"));
            let before = names.len();
            names.extend(listed.map(super::excerpt));
            token = page.text_of("ContinuationToken").map(str::to_owned);
            match &token {
                Some(_) if names.len() == before || names.len() > MAX_BUCKETS => {
                    return Err(Failure::malformed("its list of buckets does not end"));
                }
                Some(token) => guard.check(&[("", token.clone())])?,
                None => return Ok(names),
            }
        }
    }
}

/// A walk through a bucket.
pub(crate) struct Walk<'a> {
    client: &'a Client,
    bucket: &'a str,
    versioned: bool,
    /// The parameters of the next page, unless the last has been read.
    next: Option<Vec<(&'static str, String)>>,
    guard: LoopGuard,
    empty_pages: usize,
    /// Whether the store has been seen to list versions and delete markers among each other.
    interleaves: bool,
    /// The last key, which may go on in the next page.
    open: Option<(String, Vec<Listed>)>,
    /// The key that was listed just before that one, if it is in the latest page.
    closed: Option<String>,
}

/// An entity tag without its quotes.
pub(crate) fn bare_etag(text: &str) -> &str {
    text.trim().trim_start_matches("W/").trim_matches('"')
}

fn decode_key(text: &str, is_encoded: bool) -> Result<String, Failure> {
    if text.len() > MAX_NAME_BYTES {
        return Err(Failure::malformed("it lists a key that is far too long"));
    }
    let spaced = text.replace('+', " ");
    // A key that is not UTF-8 is then not found, and is reported under a name that is near it.
    Ok(if is_encoded {
        percent_encoding::percent_decode_str(&spaced).decode_utf8_lossy().into()
    } else {
        text.to_owned()
    })
}

fn read_entry(entry: &Element, is_encoded: bool) -> Result<(String, Listed), Failure> {
    let lacks = |name: &str| Failure::malformed(format!("an entry of its listing has no valid <{name}>"));
    let key = entry.child("Key").and_then(|key| key.verbatim().ok()).ok_or_else(|| lacks("Key"))?;
    let modified =
        entry.text_of("LastModified").and_then(|text| Timestamp::parse(text).or_else(|| parse_http_date(text)));
    let id =
        entry.text_of("VersionId").map_or(Some(VersionId::Null), VersionId::parse).ok_or_else(|| lacks("VersionId"))?;
    let content = match entry.name.as_str() {
        "DeleteMarker" => None,
        _ => {
            let size = entry.text_of("Size").and_then(|size| size.parse().ok()).ok_or_else(|| lacks("Size"))?;
            let etag = Some(bare_etag(entry.text_of("ETag").unwrap_or_default()));
            let etag =
                etag.filter(|etag| etag.len() <= MAX_ETAG_BYTES && etag.bytes().all(|byte| byte.is_ascii_graphic()));
            Some((size, etag.ok_or_else(|| lacks("ETag"))?.to_owned()))
        }
    };
    let version = ForeignVersion { id, modified: modified.ok_or_else(|| lacks("LastModified"))?, content };
    Ok((decode_key(&key, is_encoded)?, Listed { version, is_latest: entry.text_of("IsLatest") == Some("true") }))
}

/// The positions at which a list changes from versions to delete markers, or back.
fn changes_of_kind<'a>(listed: impl Iterator<Item = &'a Listed> + Clone) -> impl Iterator<Item = usize> {
    let kinds = listed.map(|it| it.version.content.is_none());
    kinds.clone().zip(kinds.skip(1)).zip(1..).filter(|((one, next), _)| one != next).map(|(_, at)| at)
}

/// Interleaves a key's versions and its delete markers, which were listed apart, by their times.
fn merge_by_time(listed: &mut Vec<Listed>) {
    let changes: Vec<_> = changes_of_kind(listed.iter()).take(2).collect();
    let [boundary] = changes[..] else { return };
    let mut second = listed.split_off(boundary).into_iter().peekable();
    for first in std::mem::take(listed) {
        let is_newer =
            |other: &Listed| !first.is_latest && (other.is_latest || other.version.modified > first.version.modified);
        listed.extend(std::iter::from_fn(|| second.next_if(is_newer)));
        listed.push(first);
    }
    listed.extend(second);
}

fn oldest_first(mut merged: Vec<Listed>) -> Vec<ForeignVersion> {
    merged.sort_by_key(|it| !it.is_latest);
    merged.into_iter().rev().map(|it| it.version).collect()
}

impl<'a> Walk<'a> {
    /// From just after a key, or with an empty one from the start.
    pub(crate) fn new(client: &'a Client, bucket: &'a str, versioned: bool, after: &str) -> Self {
        let start =
            (!after.is_empty()).then(|| (if versioned { "key-marker" } else { "start-after" }, after.to_owned()));
        let next = Some(start.into_iter().collect());
        Walk {
            client,
            bucket,
            versioned,
            next,
            guard: LoopGuard::default(),
            empty_pages: 0,
            interleaves: false,
            open: None,
            closed: None,
        }
    }

    /// A key after which a new walk would miss nothing that this one has not given yet.
    pub(crate) fn resume_after(&self) -> Option<&str> {
        self.closed.as_deref()
    }

    /// The keys that the next page completes, which may be none; `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<KeyHistory>>, Failure> {
        let Some(marker) = self.next.take() else { return Ok(None) };
        let page = self.fetch_page(&marker).await?;
        let is_encoded = page.text_of("EncodingType") == Some("url");
        let entries =
            page.children.iter().filter(|it| matches!(it.name.as_str(), "Contents" | "Version" | "DeleteMarker"));
        let entries = entries.map(|entry| read_entry(entry, is_encoded)).collect::<Result<Vec<_>, _>>()?;
        self.empty_pages = if entries.is_empty() { self.empty_pages + 1 } else { 0 };
        if page.text_of("IsTruncated").is_some_and(|text| text.eq_ignore_ascii_case("true")) {
            let marker = self.marker_of(&page, &entries, is_encoded)?;
            self.guard.check(if self.empty_pages > MAX_EMPTY_PAGES { &[] } else { &marker })?;
            self.next = Some(marker);
        }
        let last = self.last_key(&entries);
        // Amazon lists a key's entries newest first, and that order binds whatever their times say. Some stores give a
        // page's versions and its delete markers apart. A page in which they alternate shows that this one does not.
        self.interleaves |= changes_of_kind(entries.iter().map(|(_, listed)| listed)).nth(1).is_some();
        // In a page that lists delete markers apart, the one before the last may be any key, but it is never a later one.
        self.closed = entries.iter().rev().map(|(key, _)| key).find(|key| Some(*key) != last.as_ref()).cloned();
        let mut keys = std::collections::BTreeMap::<String, Vec<Listed>>::new();
        entries.into_iter().for_each(|(key, listed)| keys.entry(key).or_default().push(listed));
        keys.values_mut().filter(|_| !self.interleaves).for_each(merge_by_time);
        if let Some((key, mut earlier)) = self.open.take() {
            earlier.extend(keys.remove(&key).unwrap_or_default());
            keys.insert(key, earlier);
        }
        self.open = last.filter(|_| self.next.is_some()).and_then(|last| keys.remove_entry(&last));
        if self.open.as_ref().is_some_and(|(_, listed)| listed.len() > MAX_VERSIONS_OF_A_KEY) {
            return Err(Failure::malformed(format!("one key has more than {MAX_VERSIONS_OF_A_KEY} versions")));
        }
        Ok(Some(keys.into_iter().map(|(key, listed)| (key, oldest_first(listed))).collect()))
    }

    async fn fetch_page(&self, marker: &[(&'static str, String)]) -> Result<Element, Failure> {
        let call = Call::new(Method::GET, self.bucket, "").query("encoding-type", "url");
        let (call, root) = match self.versioned {
            true => (call.query("versions", ""), "ListVersionsResult"),
            false => (call.query("list-type", "2"), "ListBucketResult"),
        };
        let call = marker.iter().fold(call, |call, (name, value)| call.query(name, value));
        retrying(|| self.client.fetch(&call, root)).await
    }

    /// The key that may go on in the next page. It need not sort last, since some stores go folder by folder.
    fn last_key(&self, entries: &[(String, Listed)]) -> Option<String> {
        let resumed = self.next.iter().flatten().find(|(name, _)| matches!(*name, "key-marker" | "start-after"));
        let last = resumed.map(|(_, key)| key).filter(|key| entries.iter().any(|(own, _)| own == *key));
        last.or(entries.last().map(|(key, _)| key)).or(self.open.as_ref().map(|(key, _)| key)).cloned()
    }

    /// The parameters that ask for the page after this one.
    fn marker_of(
        &self,
        page: &Element,
        entries: &[(String, Listed)],
        is_encoded: bool,
    ) -> Result<Vec<(&'static str, String)>, Failure> {
        let text = |name| page.child(name).and_then(|it| it.verbatim().ok()).filter(|text| !text.is_empty());
        if !self.versioned {
            let token = text("NextContinuationToken").map(|token| ("continuation-token", token));
            return Ok(token.or_else(|| Some(("start-after", entries.last()?.0.clone()))).into_iter().collect());
        }
        let key = match text("NextKeyMarker") {
            // Ceph 16 encodes the keys, and not this.
            Some(raw) if entries.last().is_some_and(|(key, _)| *key == raw) => Some(raw),
            raw => raw.map(|raw| decode_key(&raw, is_encoded)).transpose()?,
        };
        let version = text("NextVersionIdMarker").filter(|_| key.is_some()).map(|id| ("version-id-marker", id));
        Ok(key.map(|key| ("key-marker", key)).into_iter().chain(version).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is `v` or `m` for a version or a marker, and its time. The first is the latest unless one ends in `!`.
    fn ordered(listing: &str) -> String {
        let listed = listing.split(' ').map(|word| Listed {
            version: ForeignVersion {
                id: VersionId::Foreign(word.trim_end_matches('!').into()),
                modified: Timestamp(word[1..2].parse().unwrap()),
                content: word.starts_with('v').then(Default::default),
            },
            is_latest: word.ends_with('!'),
        });
        let mut listed = listed.collect();
        merge_by_time(&mut listed);
        oldest_first(listed).iter().map(|it| it.id.to_string()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_interleaved_listing_keeps_its_order_and_one_in_two_runs_is_merged_by_time() {
        assert_eq!(ordered("v1! m5 v3 m2"), "m2 v3 m5 v1");
        assert_eq!(ordered("v1! v3"), "v3 v1");
        assert_eq!(ordered("v4 v3 v1 m4! m2"), "v1 m2 v3 v4 m4");
        assert_eq!(ordered("m4 m2 v5! v3 v1"), "v1 m2 v3 m4 v5");
    }

    #[test]
    fn markers_that_go_round_in_a_circle_are_noticed() {
        let mut guard = LoopGuard::default();
        let markers = (0..20).chain((20..27).cycle()).take(200).map(|n| [("key-marker", n.to_string())]);
        assert!((27..64).contains(&markers.take_while(|marker| guard.check(marker).is_ok()).count()));
    }
}
