//! The rule for grants that the admin API and provisioning share.

use tomos_gateway::objects::Access;

/// Refuses a grant of reading alone to the bucket's owner or to an administrator, which would seem to stop their writes.
pub(crate) fn check(bucket: &str, owner: &str, user: &str, is_admin: bool, access: Access) -> Result<(), String> {
    if access == Access::Read && (is_admin || user == owner) {
        return Err(format!(
            "{user} may do everything in {bucket}, and a grant takes nothing away; make a key that only reads, with \
             `tomos key create --read-only` or with read_only = true in the provisioning file"
        ));
    }
    Ok(())
}
