//! What administrators do that needs S3's rules: making buckets for others, and users' policies.

use super::auth::{Caller, Principal};
use super::error::Code;
use super::limits::MAX_POLICY_BYTES;
use super::policy::{Facts, Policy};
use super::protocol::hosts::Addressing;
use super::protocol::request::{Request, check_bucket_name};
use super::{Peer, Result, S3, S3Error};
use crate::identity::{AccessKey, IdentityError};
use crate::objects::acl::{Acl, Permission};
use crate::objects::bucket::Bucket;
use crate::objects::grants::Grants;
use crate::objects::settings::SettingKind;
use crate::objects::{ObjectError, Versioning};

/// How many buckets are looked at for one that a key reaches.
const MAX_SEARCHED: usize = 10_000;

impl S3 {
    /// Fails unless a bucket could have this name.
    pub fn check_bucket_name(name: &str) -> Result<()> {
        check_bucket_name(name)
    }

    /// Makes a private bucket for a user who exists. Returns false if there is one of that name already.
    pub async fn create_bucket(&self, name: &str, owner: &str) -> Result<bool> {
        check_bucket_name(name)?;
        Ok(self.0.objects.create_bucket(&Bucket::new(name, Acl::private(owner)), None).await?.is_none())
    }

    /// Turns a bucket's versioning on.
    pub async fn enable_versioning(&self, name: &str) -> Result<()> {
        let bucket = self.0.objects.bucket(name).await?;
        if bucket.versioning != Versioning::Enabled {
            self.0.objects.update_bucket(&bucket, |bucket| bucket.set_versioning(Versioning::Enabled)).await?;
        }
        Ok(())
    }

    /// Whether a bucket's policy lets everyone in.
    pub async fn has_public_policy(&self, name: &str) -> Result<bool> {
        let bucket = self.0.objects.bucket(name).await?;
        Ok(self.0.objects.setting::<Policy>(&bucket).await?.is_some_and(|policy| policy.is_public()))
    }

    /// Gives a bucket that has no policy one that lets anyone get its objects. Returns whether it is public now.
    pub async fn publish(&self, name: &str) -> Result<bool> {
        let bucket = self.0.objects.bucket(name).await?;
        if let Some(policy) = self.0.objects.setting::<Policy>(&bucket).await? {
            return Ok(policy.is_public());
        } else if bucket.blocks().block_public_policy {
            return Ok(false);
        }
        let statement = serde_json::json!({
            "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": format!("arn:aws:s3:::{name}/*")
        });
        let text = serde_json::json!({ "Version": "2012-10-17", "Statement": [statement] }).to_string();
        let policy = Policy::try_from(text).map_err(|problem| Code::InternalError.because(problem))?;
        let set_if_absent = |bucket: &mut Bucket, batch: &mut _| {
            if !bucket.has_setting(SettingKind::Policy) {
                bucket.stage(batch, Some(&policy));
            }
        };
        Ok(self.0.objects.change_settings(&bucket, set_if_absent).await.map(|()| true)?)
    }

    /// The users that a bucket's policy names, if it can be read.
    pub(crate) fn users_named_in(policy: &str) -> Vec<String> {
        Policy::try_from(policy.to_owned()).map(|policy| policy.users()).unwrap_or_default()
    }

    /// Fails unless this could be a user's policy.
    pub fn check_user_policy(text: &str) -> Result<()> {
        let refused = |problem| Code::MalformedPolicy.because(format!("The policy is refused: {problem}"));
        if text.split_whitespace().map(str::len).sum::<usize>() > MAX_POLICY_BYTES || text.len() > 8 * MAX_POLICY_BYTES
        {
            return Err(refused(format!("it is larger than {MAX_POLICY_BYTES} bytes")));
        }
        Policy::of_identity(text.to_owned()).and_then(|policy| policy.check_denials(None)).map_err(refused)
    }

    /// Replaces or removes a user's policy. It binds the next request with any of the user's keys and sessions.
    pub async fn set_user_policy(&self, user: &str, text: Option<&str>) -> Result<()> {
        if let Some(text) = text {
            S3::check_user_policy(text)?;
            super::handlers::require_upgrade(&self.0.objects, "A user's policy").await?;
        }
        self.0.identity.set_policy(user, text).await.map_err(|error| match error {
            IdentityError::Invalid(message) | IdentityError::NotFound(message) => Code::InvalidRequest.because(message),
            other => S3Error::from(other),
        })
    }

    /// Whether the policy of a key's user denies it an action such as `iam:CreateAccessKey` on that user. `head` and
    /// `peer` describe the client, for the policy's conditions.
    pub async fn denies_iam_action(
        &self,
        access_key: &str,
        action: &str,
        head: http::request::Parts,
        peer: Peer,
    ) -> Result<bool> {
        let principal = Principal::find(&self.0.identity, access_key, None).await?;
        let Some(policy) = principal.policy.clone() else { return Ok(false) };
        let (request, caller) = (Request::parse(head, peer, Addressing::Path)?, Caller::trusted(principal));
        Ok(policy.denies_iam_action(action, &Facts::of(&request, &caller)))
    }

    /// Whether a key has any right in a bucket that exists, as far as can be told without a request.
    pub async fn reaches_a_bucket(&self, key: &AccessKey) -> Result<bool> {
        let (objects, user) = (&self.0.objects, key.user.as_str());
        let policy = self.0.identity.policy(user).await?.and_then(|text| Policy::of_identity(text).ok());
        for bucket in objects.buckets("", "", MAX_SEARCHED, |bucket| key.reaches(&bucket.name)).await? {
            let by_settings = async {
                let is_granted = objects.setting::<Grants>(&bucket).await?.is_some_and(|it| it.0.contains_key(user));
                Ok::<_, ObjectError>(
                    is_granted || objects.setting::<Policy>(&bucket).await?.is_some_and(|it| it.may_allow(user)),
                )
            };
            if key.admin
                || bucket.owner() == user
                || [Permission::Read, Permission::Write].into_iter().any(|it| bucket.acl.allows(Some(user), it, false))
                || policy.as_ref().is_some_and(|policy| policy.may_allow_in(&bucket.name, user))
                || by_settings.await.unwrap_or(false)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
