//! The policies of buckets, users and sessions.
//!
//! A policy is accepted only if every field, action, operator and key in it is understood, so that no part of it is
//! silently ignored. The exception is a user's or a session's statement about another service than S3 and STS.

mod actions;
mod condition;
mod facts;
mod iam;
pub(super) mod json;
mod parse;
mod pattern;

use serde::{Deserialize, Serialize};

pub(super) use facts::{Facts, creation_headers};

use self::condition::Condition;
use self::pattern::{Matcher, Pattern};
use crate::catalog::Record;
use crate::objects::settings::{Setting, SettingKind};

const ARN_PREFIX: &str = "arn:aws:s3:::";

/// It is stored, and shown, as its text.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Policy {
    pub(super) text: String,
    statements: Vec<Statement>,
    /// Whether it is a user's or a session's, and so may speak of other services than S3.
    is_of_identity: bool,
}

impl Serialize for Policy {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.text.serialize(serializer)
    }
}

impl Record for Policy {
    const NAME: &'static str = "bucket policy";
}

impl Setting for Policy {
    const KIND: SettingKind = SettingKind::Policy;
}

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Effect {
    Allow,
    Deny,
}

struct Statement {
    effect: Effect,
    /// Users' names, or `*`.
    principals: Choice<String>,
    /// In lower case. In a bucket's policy they are without `s3:`.
    actions: Choice<Pattern>,
    /// Without [`ARN_PREFIX`].
    resources: Choice<Pattern>,
    conditions: Vec<Condition>,
}

/// A list, or with `Not` before its name, everything but the list.
struct Choice<T> {
    items: Vec<T>,
    negated: bool,
}

impl<T> Choice<T> {
    fn has(&self, matches: impl Fn(&T) -> bool) -> bool {
        self.items.iter().any(matches) != self.negated
    }
}

impl Policy {
    /// The actions of S3 that one of its action patterns matches, in lower case and without `s3:`.
    fn actions_matching(&self, pattern: &Pattern) -> impl Iterator<Item = String> {
        let service = if self.is_of_identity { "s3:" } else { "" };
        actions::all().filter(move |action| Matcher::new(None).matches(pattern, &format!("{service}{action}")))
    }

    /// What the policy says of `action`, if anything. One that is too costly to evaluate denies.
    pub(super) fn evaluate(&self, action: &str, facts: &Facts<'_>) -> Option<Effect> {
        let (action, user) = (action.to_ascii_lowercase(), facts.caller.user());
        let resource = if facts.key.is_empty() { facts.bucket.to_owned() } else { [facts.bucket, facts.key].join("/") };
        let matcher = Matcher::new(user);
        let named = if self.is_of_identity && !action.contains(':') { &format!("s3:{action}") } else { &action };
        let applies = |statement: &&Statement| {
            statement.principals.has(|name| name == "*" || Some(name.as_str()) == user)
                && statement.actions.has(|pattern| matcher.matches(pattern, named))
                && statement.resources.has(|pattern| matcher.matches(pattern, &resource))
                && statement.conditions.iter().all(|condition| condition.holds(&action, facts, &matcher))
        };
        let effect = self.statements.iter().filter(applies).map(|statement| statement.effect).max();
        if matcher.gave_up() { Some(Effect::Deny) } else { effect }
    }

    /// The users that it names.
    pub(super) fn users(&self) -> Vec<String> {
        self.statements.iter().flat_map(|it| &it.principals.items).filter(|name| *name != "*").cloned().collect()
    }

    /// Whether it allows anything to this user, under whatever conditions.
    pub(super) fn may_allow(&self, user: &str) -> bool {
        self.statements
            .iter()
            .any(|it| it.effect == Effect::Allow && it.principals.has(|name| name == "*" || name == user))
    }

    /// Whether it allows anything in this bucket to this user, under whatever conditions.
    pub(super) fn may_allow_in(&self, bucket: &str, user: &str) -> bool {
        let names = |resource: &Pattern| Matcher::new(Some(user)).matches(resource, bucket);
        // To leave out some of a bucket's objects is not to leave out the bucket.
        let covers = |it: &Choice<Pattern>| it.has(|resource| names(&resource.before_slash())) || it.has(names);
        let names_objects = |it: &Statement| {
            it.actions.negated
                || it.actions.has(|action| {
                    ["s3:getobject", "s3:putobject", "s3:listbucket"]
                        .iter()
                        .any(|name| Matcher::new(None).matches(action, name))
                })
        };
        self.statements.iter().any(|it| it.effect == Effect::Allow && covers(&it.resources) && names_objects(it))
    }

    /// Whether it allows anything to everyone, with no condition that narrows who that is.
    pub(super) fn is_public(&self) -> bool {
        self.statements.iter().any(|statement| {
            statement.effect == Effect::Allow
                && statement.principals.has(|name| name == "*")
                && !statement.conditions.iter().any(Condition::narrows_callers)
        })
    }

    /// Refuses a `Deny` of an action that none of its resources can have, which would protect nothing.
    /// `bucket` is the bucket whose policy this is. A user's policy has none, and may name any.
    pub(super) fn check_denials(&self, bucket: Option<&str>) -> Result<(), String> {
        for Statement { effect, actions, resources, .. } in &self.statements {
            if *effect == Effect::Allow || actions.negated || resources.negated {
                continue;
            }
            // Whether one of its patterns matches only actions on objects, or only actions on buckets.
            let has_action_only_on = |objects: bool| {
                actions.has(|pattern| {
                    let mut named = self.actions_matching(pattern).peekable();
                    named.peek().is_some() && named.all(|action| actions::concerns_objects(&action) == objects)
                })
            };
            let names_objects = resources.has(Pattern::can_match_a_slash);
            let names_a_bucket = resources.has(|resource| match bucket {
                Some(bucket) => Matcher::new(Some(bucket)).matches(resource, bucket),
                None => !resource.has_a_slash(),
            });
            let arn = bucket.map(|bucket| format!("{ARN_PREFIX}{bucket}"));
            if !names_objects && has_action_only_on(true) {
                let arn = arn.unwrap_or_default();
                return Err(format!(
                    "a Deny has an action on objects, and none of its resources is an object; add {arn}/*"
                ));
            } else if !names_a_bucket && has_action_only_on(false) {
                let arn = arn.as_deref().unwrap_or("one");
                return Err(format!(
                    "a Deny has an action on buckets, and none of its resources is a bucket; add {arn}"
                ));
            }
        }
        Ok(())
    }

    /// A condition key or an action that the first release does not know, and for which it would refuse the policy.
    pub(super) fn name_needing_upgrade(&self) -> Option<String> {
        self.statements.iter().find_map(|statement| {
            let key = statement.conditions.iter().map(|condition| &condition.key).find(|key| key.is_newer());
            let is_newer = |pattern: &&Pattern| self.actions_matching(pattern).all(|it| actions::is_newer(&it));
            let action = statement.actions.items.iter().find(is_newer);
            key.map(|key| key.name.clone()).or_else(|| self.actions_matching(action?).next())
        })
    }

    /// Whether each resource that it names can lie in this bucket.
    pub(super) fn concerns_only(&self, bucket: &str) -> bool {
        let mut resources = self.statements.iter().flat_map(|statement| &statement.resources.items);
        resources.all(|resource| Matcher::new(Some(bucket)).matches(&resource.before_slash(), bucket))
    }
}
