//! The store's promises, tested on real processes: nothing acknowledged is lost, whatever fails or changes.

mod bad_drives;
mod bit_rot;
mod catalog_copies;
mod catalog_loss;
mod collection;
mod crashes;
mod format_2_records;
mod formats;
mod full_drives;
mod growth;
mod hard_disks;
mod linearizability;
mod membership;
mod outages;
mod packs;
mod protection;
mod repair;
mod salvage;
mod stale_history;
mod start_and_stop;
mod sync;
mod transport;
mod true_status;
