//! From an access key, and a session's token, to a secret and to the policies that bind its holder.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use crate::Timestamp;
use crate::identity::sessions::{Session, Token};
use crate::identity::{Credential, Fingerprint, Identity, fingerprint};
use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::policy::Policy;

/// The cache is emptied when its policies' texts add up to this.
const CACHE_BYTES: usize = 1 << 20;

static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);

/// Parsed policies by the fingerprint of their text, so none can be stale.
#[derive(Default)]
struct Cache {
    policies: HashMap<Fingerprint, Arc<Policy>>,
    bytes: usize,
}

/// Whoever holds a secret. For a session, that is the session's own, and the key is its parent.
#[derive(Clone)]
pub(in crate::s3) struct Principal {
    pub(in crate::s3) credential: Credential,
    /// The user's policy, which adds rights and takes them away.
    pub(in crate::s3) policy: Option<Arc<Policy>>,
    pub(in crate::s3) session: Option<Box<Session>>,
    /// The session's policy, which only takes them away.
    pub(in crate::s3) session_policy: Option<Arc<Policy>>,
}

fn parsed(text: &str) -> Result<Arc<Policy>> {
    let name = fingerprint(text);
    if let Some(policy) = CACHE.lock().policies.get(&name) {
        return Ok(policy.clone());
    }
    let unreadable = |why| Code::InternalError.because(format!("The caller's policy cannot be read: {why}"));
    let (policy, mut cache) = (Arc::new(Policy::of_identity(text.to_owned()).map_err(unreadable)?), CACHE.lock());
    if cache.bytes > CACHE_BYTES {
        *cache = Default::default();
    }
    cache.bytes += text.len();
    cache.policies.insert(name, policy.clone());
    Ok(policy)
}

impl Principal {
    pub(in crate::s3) async fn find(identity: &Identity, access_key: &str, token: Option<&str>) -> Result<Principal> {
        let token = token.and_then(|text| Token::read(text, access_key));
        let unknown = || {
            let problem =
                if token.is_some() { "The session's parent key was revoked" } else { "The access key does not exist" };
            Code::InvalidAccessKeyId.because(problem).with("AWSAccessKeyId", access_key)
        };
        let stored = token.as_ref().map_or(access_key, |token| &token.claimed.parent);
        let (credential, name) = identity.lookup_with_policy(stored).await?.ok_or_else(unknown)?;
        let mut principal = Principal { credential, policy: None, session: None, session_policy: None };
        if let Some(name) = name {
            principal.policy = CACHE.lock().policies.get(&name).cloned();
            if principal.policy.is_none() {
                // Without one, the user or its policy has been removed since the key was read.
                let text = identity.policy(&principal.credential.key.user).await?;
                let changed = || Code::SlowDown.because("The user's policy changed during the request");
                principal.policy = Some(parsed(&text.ok_or_else(changed)?)?);
            }
        }
        if let Some(token) = token {
            let secret = token.verify(&principal.credential);
            principal.credential.secret =
                secret.ok_or_else(|| Code::InvalidToken.because("The session's token is not valid"))?;
            if token.claimed.expires <= Timestamp::now() {
                return Err(Code::ExpiredToken.because(format!("The session ended at {}", token.claimed.expires)));
            }
            principal.session_policy = token.claimed.policy.as_deref().map(parsed).transpose()?;
            principal.session = Some(Box::new(token.claimed));
        }
        Ok(principal)
    }
}
