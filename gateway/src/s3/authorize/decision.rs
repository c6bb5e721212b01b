//! One decision on one action, from all that has a say in it.
//!
//! A deny in any policy wins. A session's policy must allow. Then any one allow will do: from the user's policy, a
//! grant, the bucket's policy, an ACL or ownership.

use super::{Call, Context};
use crate::objects::Access;
use crate::s3::policy::{Effect, Facts};
use crate::s3::{Result, S3Error};

/// What a grant allows. Destroying versions and changing settings or ACLs stay with the bucket's owner.
const GRANTED_TO_READERS: &str = "GetObject GetObjectVersion GetObjectAttributes GetObjectVersionAttributes \
    GetObjectTagging GetObjectVersionTagging GetObjectRetention GetObjectLegalHold ListBucket ListBucketVersions \
    GetBucketLocation GetBucketVersioning GetBucketObjectLockConfiguration";
const GRANTED_TO_WRITERS: &str = "PutObject DeleteObject PutObjectTagging DeleteObjectTagging AbortMultipartUpload \
    ListMultipartUploadParts ListBucketMultipartUploads ReplicateObject ReplicateDelete ReplicateTags";

/// Why an action was refused. It goes to the access log, and not to the caller, who may not read the policies.
pub(in crate::s3) type Refusal = &'static str;

fn is_granted(access: Access, action: &str) -> bool {
    let lists = |actions: &str| actions.split_whitespace().any(|name| name == action);
    lists(GRANTED_TO_READERS) || (access == Access::Write && lists(GRANTED_TO_WRITERS))
}

impl Call<'_> {
    /// Whether the user's policy allows the action, unless that or the session's policy rules it out.
    pub(in crate::s3) fn evaluate_own_policies(&self, action: &str, facts: &Facts<'_>) -> Result<bool, Refusal> {
        let Some(principal) = self.caller.principal() else { return Ok(false) };
        let effect = principal.policy.as_ref().and_then(|policy| policy.evaluate(action, facts));
        match principal.session_policy.as_ref().map(|policy| policy.evaluate(action, facts)) {
            _ if effect == Some(Effect::Deny) => Err("the user's policy denies"),
            Some(Some(Effect::Deny)) => Err("the session's policy denies"),
            Some(None) => Err("the session's policy does not allow"),
            _ => Ok(effect.is_some()),
        }
    }

    /// For an action that concerns no bucket which exists, and that every user may do unless its policies object.
    pub(in crate::s3) fn require_of_own_policies(&self, action: &str) -> Result<()> {
        let verdict = self.evaluate_own_policies(action, &Facts::of(self.request, self.caller));
        verdict.map(drop).map_err(|why| {
            self.request.note_refusal(why, action);
            S3Error::access_denied()
        })
    }
}

impl Context<'_> {
    /// `allowed_by_acl` is what ownership and ACLs say.
    pub(in crate::s3) fn evaluate(&self, action: &str, facts: &Facts<'_>, allowed_by_acl: bool) -> Result<(), Refusal> {
        let is_allowed = self.evaluate_own_policies(action, facts)?
            || allowed_by_acl
            || self.grant.is_some_and(|access| is_granted(access, action));
        let is_allowed = match self.policy.as_ref().and_then(|policy| Some((policy.evaluate(action, facts)?, policy))) {
            Some((Effect::Deny, _)) => return Err("the bucket's policy denies"),
            Some((Effect::Allow, policy)) if self.bucket.blocks().restrict_public_buckets && policy.is_public() => {
                is_allowed || self.owns_bucket()
            }
            Some((Effect::Allow, _)) => true,
            None => is_allowed,
        };
        is_allowed.then_some(()).ok_or("no grant, policy or ACL allows")
    }

    pub(in crate::s3) fn decide(&self, action: &str, facts: &Facts<'_>, allowed_by_acl: bool) -> bool {
        self.evaluate(action, facts, allowed_by_acl).map_err(|why| self.request.note_refusal(why, action)).is_ok()
    }
}
