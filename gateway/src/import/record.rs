//! What the catalog keeps of an import: what was asked, how far it has come, and what it could not bring.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::catalog::{Batch, KeyRange, Record, Table};
use crate::s3::S3;

/// Further ones are counted and logged.
pub(super) const MAX_PROBLEMS: u64 = 10_000;
const MAX_SELECTED: usize = 1000;
const MAX_SOURCE_NAME_BYTES: usize = 255;

/// What to import.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    /// Each bucket's name there and here. None means all, under their own names.
    pub buckets: Vec<(String, String)>,
    /// The user who gets the buckets that are made.
    pub owner: String,
}

/// Whether it can be a bucket's name in a URL. Other stores allow more than this one.
pub(super) fn is_source_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.len() <= MAX_SOURCE_NAME_BYTES && !name.trim_matches('.').is_empty() && name.bytes().all(is_plain)
}

impl Selection {
    pub(super) fn check(&self) -> Result<(), String> {
        let mut names = BTreeSet::new();
        for (there, here) in &self.buckets {
            if !is_source_name(there) {
                return Err(format!("{there:?} is not the name of a bucket"));
            } else if let Err(rule) = S3::check_bucket_name(here) {
                return Err(format!(
                    "{here:?} cannot be a bucket here, so give it another name as in {there}:NAME. {rule}"
                ));
            } else if !names.insert(here) || names.len() > MAX_SELECTED {
                return Err(format!("name at most {MAX_SELECTED} buckets, and each of them once"));
            }
        }
        Ok(())
    }
}

/// Versions and delete markers, by what became of them. After a crash, a few may be counted twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    pub copied: u64,
    /// Read from the source and stored, as they come.
    pub bytes: u64,
    /// Here already.
    pub present: u64,
    /// Deleted or overwritten here, and so not brought.
    pub superseded: u64,
    /// Versions, settings and buckets that could not be brought.
    pub problems: u64,
}

/// Something that an import could not bring.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// Its name at the source.
    pub bucket: String,
    pub key: Option<String>,
    pub version: Option<String>,
    pub reason: String,
}

impl Record for Problem {
    const NAME: &'static str = "import problem";
}

/// How an import stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImportReport {
    pub remote: String,
    /// The bucket that it has come to, by its name here.
    pub bucket: Option<String>,
    pub counts: Counts,
    pub started: Timestamp,
    pub ended: Option<Timestamp>,
    /// Why it ended before it had been through everything.
    pub stopped: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Import {
    /// Tells this request from a later one.
    pub(super) id: u64,
    pub(super) selection: Selection,
    /// Whether another pass must follow this one.
    pub(super) again: bool,
    /// A bucket's name here, and the last key that is done there. Buckets go in order of that name.
    pub(super) cursor: (String, String),
    pub(super) counts: Counts,
    pub(super) started: Timestamp,
    pub(super) ended: Option<Timestamp>,
    pub(super) stopped: Option<String>,
}

impl Record for Import {
    const NAME: &'static str = "import";
}

pub(super) fn problems_of(remote: &str) -> KeyRange {
    KeyRange::prefix(Table::Import.key(&[b"p", remote.as_bytes(), &[0]]))
}

pub(super) fn problem_key(remote: &str, number: u64) -> Vec<u8> {
    [&problems_of(remote).start[..], &number.to_be_bytes()].concat()
}

impl Import {
    pub(super) fn new(selection: Selection) -> Import {
        let (again, cursor, counts, ended, stopped) = Default::default();
        Import { id: fastrand::u64(..), selection, again, cursor, counts, started: Timestamp::now(), ended, stopped }
    }

    pub(super) fn key(remote: &str) -> Vec<u8> {
        Table::Import.key(&[b"r", remote.as_bytes()])
    }

    pub(super) fn is_running(&self) -> bool {
        self.ended.is_none()
    }

    pub(super) fn delete_problems(&self, remote: &str, batch: &mut Batch) {
        (0..self.counts.problems.min(MAX_PROBLEMS)).for_each(|number| batch.delete(problem_key(remote, number)));
    }

    pub(super) fn report(self, remote: String) -> ImportReport {
        let bucket = Some(self.cursor.0).filter(|name| !name.is_empty() && self.ended.is_none());
        ImportReport {
            remote,
            bucket,
            counts: self.counts,
            started: self.started,
            ended: self.ended,
            stopped: self.stopped,
        }
    }
}
