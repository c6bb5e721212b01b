//! The bound on the sessions of a user who is not an administrator, so that signing in cannot fill the catalog.
//!
//! Every such session in the catalog is named in its user's list, since one batch writes both. The bound is for each
//! key, so that a limited key cannot end the sessions of another. A user's keys are bounded too.

use serde::{Deserialize, Serialize};
use tomos_gateway::catalog::{Batch, Catalog, Record, Table};
use tomos_gateway::identity::{AccessKey, Identity, IdentityError};

const MAX_SESSIONS_PER_KEY: usize = 8;
/// What the keys of the lists begin with, within the table.
const PREFIX: &[u8] = b"u";

/// A user's latest sessions, newest first. Some may have ended.
#[derive(Default, Serialize, Deserialize)]
struct UserSessions(Vec<Listed>);

#[derive(Serialize, Deserialize)]
struct Listed {
    access_key: String,
    catalog_key: Vec<u8>,
}

impl Record for UserSessions {
    const NAME: &'static str = "user's dashboard sessions";
}

/// Adds a new session to its user's list. The batch also ends the key's oldest session if it has too many, and those
/// of keys that have been revoked.
pub(super) async fn make_room(
    catalog: &Catalog,
    identity: &Identity,
    batch: &mut Batch,
    key: &AccessKey,
    new_session: Vec<u8>,
) -> Result<(), IdentityError> {
    let list_at = Table::Console.key(&[PREFIX, key.user.as_bytes()]);
    let UserSessions(earlier) = catalog.watch(batch, &list_at).await?.unwrap_or_default();
    // Read after the list, so that it has every key that the list names and that is still good.
    let live_keys = identity.user(&key.user).await?.map(|user| user.keys).unwrap_or_default();
    let mut kept = vec![Listed { access_key: key.id.clone(), catalog_key: new_session }];
    let mut of_this_key = 1;
    for session in earlier {
        let is_of_this_key = session.access_key == key.id;
        of_this_key += usize::from(is_of_this_key);
        let is_surplus = is_of_this_key && of_this_key > MAX_SESSIONS_PER_KEY;
        if is_surplus || !live_keys.contains(&session.access_key) {
            batch.delete(session.catalog_key);
        } else {
            kept.push(session);
        }
    }
    batch.put(list_at, &UserSessions(kept));
    Ok(())
}
