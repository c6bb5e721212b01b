//! Reading `--bucket` and the provisioning file into a [`Plan`]. All that can be checked without a store is checked here.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use toml::Spanned;
use tomos_chunkstore::Secret;
use tomos_gateway::identity::{NewKey, User};
use tomos_gateway::objects::Access;
use tomos_gateway::s3::S3;

use super::{Located, Plan, PlannedBucket, PlannedUser};
use crate::security::variable;
use crate::typed::size::Limit;
use crate::typed::{line_at, read_text};

const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    users: BTreeMap<Spanned<String>, UserEntry>,
    #[serde(default)]
    buckets: BTreeMap<Spanned<String>, BucketEntry>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct UserEntry {
    email: Option<Spanned<String>>,
    admin: Option<bool>,
    policy: Option<Spanned<String>>,
    policy_file: Option<Spanned<PathBuf>>,
    keys: Vec<KeyEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyEntry {
    access_key: Spanned<String>,
    secret_key: Option<Spanned<String>>,
    secret_key_file: Option<Spanned<PathBuf>>,
    secret_key_env: Option<Spanned<String>>,
    buckets: Option<Spanned<Vec<String>>>,
    #[serde(default)]
    read_only: bool,
    #[serde(default)]
    monitor: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct BucketEntry {
    owner: Option<Spanned<String>>,
    public: Option<bool>,
    versioning: bool,
    quota: Option<Spanned<toml::Value>>,
    read: Vec<Spanned<String>>,
    write: Vec<Spanned<String>>,
}

struct Reader<'a> {
    path: &'a Path,
    /// The offset at which each line but the last ends.
    line_ends: Vec<usize>,
}

impl Reader<'_> {
    fn place<T>(&self, value: &Spanned<T>) -> String {
        format!("{}, line {}", self.path.display(), 1 + self.line_ends.partition_point(|&end| end < value.span().start))
    }

    fn located(&self, value: &Spanned<String>) -> Located<String> {
        Located { place: self.place(value), value: value.get_ref().clone() }
    }

    /// A file that is named relative to the provisioning file.
    fn beside(&self, name: &Spanned<PathBuf>) -> anyhow::Result<String> {
        let path = self.path.parent().unwrap_or(self.path).join(name.get_ref());
        read_text(&path).with_context(|| format!("{}: cannot read {}", self.place(name), path.display()))
    }

    fn key(&self, user: &str, entry: &KeyEntry) -> anyhow::Result<Located<NewKey>> {
        let place = self.place(&entry.access_key);
        let (secret, secrets_place) = match (&entry.secret_key, &entry.secret_key_file, &entry.secret_key_env) {
            (Some(secret), None, None) => (secret.get_ref().clone(), self.place(secret)),
            (None, Some(file), None) => (self.beside(file)?.trim().to_owned(), self.place(file)),
            (None, None, Some(name)) => {
                let unset = || format!("{}: that variable is not set", self.place(name));
                (variable(name.get_ref()).with_context(unset)?, self.place(name))
            }
            _ => bail!("{place}: a key needs one of secret_key, secret_key_file and secret_key_env"),
        };
        let (id, mut key) = (entry.access_key.get_ref(), NewKey { user: user.to_owned(), ..NewKey::default() });
        // One field after another, so that a mistake is laid to its own line.
        key.pair = Some((id.clone(), Secret::new("a-valid-secret")));
        key.check().context(place.clone())?;
        key.pair = Some((id.clone(), Secret::new(secret)));
        key.check().context(secrets_place)?;
        if let Some(buckets) = &entry.buckets {
            let place = self.place(buckets);
            ensure!(!entry.monitor, "{place}: a key for monitoring reaches no bucket");
            ensure!(!buckets.get_ref().is_empty(), "{place}: name a bucket, or leave this out for a key with no limit");
            key.buckets.clone_from(buckets.get_ref());
            key.buckets.iter().try_for_each(|name| S3::check_bucket_name(name)).context(place.clone())?;
            key.check().context(place)?;
        }
        key.read_only = entry.read_only;
        Ok(Located { place, value: if entry.monitor { key.for_monitoring() } else { key } })
    }

    fn user(&self, name: &Spanned<String>, entry: &UserEntry) -> anyhow::Result<PlannedUser> {
        User::check(name.get_ref(), None).context(self.place(name))?;
        if let Some(email) = &entry.email {
            User::check(name.get_ref(), Some(email.get_ref())).context(self.place(email))?;
        }
        let policy = match (&entry.policy, &entry.policy_file) {
            (None, None) => None,
            (Some(text), None) => Some(self.located(text)),
            (None, Some(file)) => Some(Located { place: self.place(file), value: self.beside(file)? }),
            (Some(text), Some(_)) => bail!("{}: give policy or policy_file, and not both", self.place(text)),
        };
        policy.iter().try_for_each(|it| S3::check_user_policy(&it.value).context(it.place.clone()))?;
        Ok(PlannedUser {
            name: self.located(name),
            email: entry.email.as_ref().map(|email| email.get_ref().clone()),
            admin: entry.admin,
            policy,
            keys: entry.keys.iter().map(|key| self.key(name.get_ref(), key)).collect::<anyhow::Result<_>>()?,
        })
    }

    fn bucket(&self, name: &Spanned<String>, entry: &BucketEntry) -> anyhow::Result<PlannedBucket> {
        S3::check_bucket_name(name.get_ref()).context(self.place(name))?;
        let read_quota = |quota: &Spanned<toml::Value>| {
            let text = quota.get_ref().as_integer().map(|bytes| bytes.to_string());
            let limit = text.as_deref().or(quota.get_ref().as_str()).unwrap_or_default().parse::<Limit>();
            let place = self.place(quota);
            limit.map_err(|problem| anyhow!("{place}: {problem}")).map(|Limit(value)| Located { place, value })
        };
        // Writing includes reading, so it comes last and wins.
        let rights = [(&entry.read, Access::Read), (&entry.write, Access::Write)];
        let grants = rights.into_iter().flat_map(|(users, access)| users.iter().map(move |user| (user, access)));
        let grants =
            grants.map(|(user, access)| (user.get_ref().clone(), Located { place: self.place(user), value: access }));
        Ok(PlannedBucket {
            name: self.located(name),
            owner: entry.owner.as_ref().map(|owner| self.located(owner)),
            public: entry.public,
            versioning: entry.versioning,
            quota: entry.quota.as_ref().map(read_quota).transpose()?,
            grants: grants.collect(),
        })
    }
}

fn read_file(path: &Path) -> anyhow::Result<Plan> {
    let unreadable = || format!("cannot read {}", path.display());
    ensure!(path.metadata().with_context(unreadable)?.len() <= MAX_FILE_BYTES, "{} is over 4 MiB", path.display());
    let text = read_text(path).with_context(unreadable)?.replace("\r\n", "\n").replace('\r', "\n");
    // The parser's own rendering quotes the line, which may hold a secret.
    let file: File = toml::from_str(&text).map_err(|error| {
        let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        anyhow!("{}, line {line}: {}", path.display(), error.message())
    })?;
    let reader = Reader { path, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() };
    Ok(Plan {
        users: file.users.iter().map(|(name, entry)| reader.user(name, entry)).collect::<anyhow::Result<_>>()?,
        buckets: file.buckets.iter().map(|(name, entry)| reader.bucket(name, entry)).collect::<anyhow::Result<_>>()?,
    })
}

impl Plan {
    /// Each of `buckets` is `NAME` or `NAME:public`.
    pub(crate) fn read(buckets: &[String], file: Option<&Path>) -> anyhow::Result<Plan> {
        let mut plan = file.map(read_file).transpose()?.unwrap_or_default();
        for text in buckets.iter().flat_map(|text| text.split_whitespace()) {
            let (name, public) = text.strip_suffix(":public").map_or((text, None), |name| (name, Some(true)));
            let place = format!("--bucket {text}");
            ensure!(!name.contains(':'), "{place}: write NAME or NAME:public");
            S3::check_bucket_name(name).context(place.clone())?;
            match plan.buckets.iter_mut().find(|bucket| bucket.name.value == name) {
                Some(bucket) => bucket.public = bucket.public.max(public),
                None => {
                    let name = Located { place, value: name.to_owned() };
                    plan.buckets.push(PlannedBucket { name, public, ..PlannedBucket::default() });
                }
            }
        }
        Ok(plan)
    }
}
