//! Whether the data is safe, in a word and a sentence.
//!
//! Health is `ok` only when that is known: whatever could not be read or counted makes it `degraded`.

use crate::status::Health;

/// What health is judged by.
pub(super) struct Findings {
    pub(super) chunks: u64,
    pub(super) lost_chunks: u64,
    pub(super) catalog_is_away: bool,
    pub(super) master_key_is_missing: bool,
    /// The drives have changed since shards were last counted.
    pub(super) count_is_outdated: bool,
    pub(super) is_read_only: bool,
    pub(super) writes_fail: bool,
    /// Some chunk or the journal has less parity than intended, or too few servers take writes for the layout.
    pub(super) lacks_protection: bool,
    /// How many more servers may fail.
    pub(super) tolerated: u32,
}

impl Findings {
    /// The health, and a sentence about the worst finding.
    pub(super) fn verdict(&self) -> (Health, String) {
        if self.lost_chunks > 0 {
            let (lost, all) = (self.lost_chunks, self.chunks.max(self.lost_chunks));
            return (Health::Lost, format!("{lost} of {all} chunks cannot be read."));
        }
        let troubles = [
            (self.catalog_is_away, "The catalog cannot be reached."),
            (self.master_key_is_missing, "Some data cannot be decrypted, because a master key is missing."),
            (self.count_is_outdated, "The servers have changed, and shards are being counted."),
            (self.is_read_only, "The store is read-only."),
            (self.writes_fail, "All data can be read, but writes are failing."),
        ];
        if let Some((_, trouble)) = troubles.into_iter().find(|(applies, _)| *applies) {
            return (Health::Degraded, trouble.into());
        }
        let servers = match self.tolerated {
            1 => "1 more server".into(),
            count => format!("{count} more servers"),
        };
        match (self.lacks_protection, self.tolerated) {
            (true, 0) => (Health::Degraded, "All data can be read, but no more servers may fail.".into()),
            (true, _) => (Health::Degraded, format!("All data can be read, and any {servers} may fail.")),
            (false, 0) => (Health::Ok, "All data is there, but no server may fail.".into()),
            (false, _) => (Health::Ok, format!("All data is safe: any {servers} may fail.")),
        }
    }
}
