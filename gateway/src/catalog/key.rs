//! The catalog's one key space, divided into tables by a first byte.

/// Every table. The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    /// Single values that belong to the whole store.
    Store = b'!',
    Lease = b'l',
    Blob = b'b',
    DeadBlob = b'd',
    Protection = b'p',
    /// Small blobs that wait to be packed.
    PackQueue = b'i',
    /// Packs that are small, or hold bytes that nothing uses.
    RepackCandidate = b'q',
    /// Counters of the chunks that the servers should have.
    Expected = b'e',
    /// What the background workers keep.
    Worker = b'w',
    /// What the admin listener keeps.
    Console = b'c',
    Bucket = b'B',
    BucketSetting = b'S',
    Object = b'O',
    Version = b'V',
    NullVersion = b'N',
    PartList = b'L',
    Upload = b'U',
    Part = b'P',
    User = b'A',
    AccessKey = b'K',
    KmsKey = b'M',
    /// Users' own policies.
    UserPolicy = b'I',
    /// The remotes and webhooks that the store may call.
    Target = b'T',
    /// Changes that wait to be sent to those.
    Outbox = b'o',
    /// Where the versions are whose ids another store gave.
    ForeignId = b'F',
    /// How each import stands.
    Import = b'm',
    /// What was deleted here, and an import must not bring back.
    Tombstone = b'X',
}

impl Table {
    /// The key made of the table's byte and the parts, one after another.
    pub fn key(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = Vec::with_capacity(1 + parts.iter().map(|part| part.len()).sum::<usize>());
        key.push(self as u8);
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl KeyRange {
    /// The keys that begin with `prefix`, which begins with a table's byte.
    pub fn prefix(prefix: Vec<u8>) -> Self {
        let mut end = prefix.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        KeyRange { start: prefix, end }
    }

    /// The part of the range that sorts after `key`.
    pub fn after(self, key: &[u8]) -> Self {
        KeyRange { start: self.start.max([key, &[0]].concat()), end: self.end }
    }
}
