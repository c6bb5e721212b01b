//! The objects that reading loads use: their keys, and the order in which a listing must give them.
//!
//! They are dealt in turn into a fixed number of folders, so a page of folders is as long for a million objects as
//! for a thousand, and only what the server must skip grows.

pub(super) const MAX_OBJECTS: u64 = 100_000_000;
const FOLDERS: u64 = 1000;

/// Objects of one size, numbered from 0.
#[derive(Clone)]
pub(super) struct Dataset {
    pub(super) prefix: String,
    pub(super) size: u64,
    pub(super) count: u64,
}

impl Dataset {
    pub(super) fn key(&self, number: u64) -> String {
        format!("{}{:03}/{:06}", self.prefix, number % FOLDERS, number / FOLDERS)
    }

    /// The inverse of [`Dataset::key`].
    pub(super) fn number(&self, key: &str) -> Option<u64> {
        let (folder, name) = key.strip_prefix(&self.prefix)?.split_once('/')?;
        let number = u64::from(name.parse::<u32>().ok()?) * FOLDERS + u64::from(folder.parse::<u32>().ok()?);
        (number < MAX_OBJECTS && self.key(number) == key).then_some(number)
    }

    /// The key that has `rank` others before it in a listing.
    pub(super) fn listed(&self, rank: u64) -> String {
        let (depth, deeper_folders) = (self.count / FOLDERS, self.count % FOLDERS);
        self.key(match rank.checked_sub(deeper_folders * (depth + 1)) {
            None => rank % (depth + 1) * FOLDERS + rank / (depth + 1),
            Some(rest) => rest % depth * FOLDERS + deeper_folders + rest / depth,
        })
    }

    /// The common prefixes, in order.
    pub(super) fn folders(&self) -> impl Iterator<Item = String> {
        (0..self.count.min(FOLDERS)).map(|folder| format!("{}{folder:03}/", self.prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_follow_the_order_of_keys() {
        for count in [1, 999, 1000, 2345] {
            let dataset = Dataset { prefix: "p/".into(), size: 1, count };
            let mut keys: Vec<_> = (0..count).map(|number| dataset.key(number)).collect();
            assert!((0..).zip(&keys).all(|(number, key)| dataset.number(key) == Some(number)));
            keys.sort();
            assert_eq!((0..count).map(|rank| dataset.listed(rank)).collect::<Vec<_>>(), keys);
        }
    }
}
