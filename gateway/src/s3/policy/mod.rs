//! The policies of buckets, users and sessions. One is accepted only if every word of it is understood, so that none means less than it says.

mod actions;
mod condition;
mod facts;
mod iam;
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

fn matching_actions(pattern: &Pattern) -> impl Iterator<Item = String> {
    actions::all().filter(|action| Matcher::new(None).matches(pattern, action))
}

impl Policy {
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
    pub(super) fn check_denials(&self, bucket: &str) -> Result<(), String> {
        for Statement { effect, actions, resources, .. } in &self.statements {
            if *effect == Effect::Allow || actions.negated || resources.negated {
                continue;
            }
            let has_objects = resources.has(Pattern::can_match_a_slash);
            let has_bucket = resources.has(|resource| Matcher::new(Some(bucket)).matches(resource, bucket));
            let applies = |action: String| if actions::concerns_objects(&action) { has_objects } else { has_bucket };
            if !actions.items.iter().all(|pattern| matching_actions(pattern).any(applies)) {
                let missing = if has_objects { "" } else { "/*" };
                return Err(format!(
                    "a Deny has an action that applies to none of its resources; add {ARN_PREFIX}{bucket}{missing}"
                ));
            }
        }
        Ok(())
    }

    /// The same for a user's policy, whose resources may be any bucket's.
    pub(super) fn check_denials_of_identity(&self) -> Result<(), String> {
        for Statement { effect, actions, resources, .. } in &self.statements {
            if *effect == Effect::Allow || actions.negated || resources.negated {
                continue;
            }
            let only_concerns = |objects: bool| {
                actions.has(|pattern| {
                    let is_named = |action: &String| Matcher::new(None).matches(pattern, &format!("s3:{action}"));
                    let mut named = actions::all().filter(is_named).peekable();
                    named.peek().is_some() && named.all(|action| actions::concerns_objects(&action) == objects)
                })
            };
            if only_concerns(true) && !resources.has(Pattern::can_match_a_slash) {
                return Err("a Deny has an action on objects, and none of its resources is an object; add /*".into());
            } else if only_concerns(false) && resources.items.iter().all(Pattern::has_a_slash) {
                return Err("a Deny has an action on buckets, and none of its resources is a bucket; add one".into());
            }
        }
        Ok(())
    }

    /// A key or an action in it for which the first release would refuse it.
    pub(super) fn newer_word(&self) -> Option<String> {
        self.statements.iter().find_map(|statement| {
            let key = statement.conditions.iter().map(|condition| &condition.key).find(|key| key.is_newer());
            let action =
                statement.actions.items.iter().find(|it| matching_actions(it).all(|it| actions::is_newer(&it)));
            key.map(|key| key.name.clone()).or_else(|| matching_actions(action?).next())
        })
    }

    /// Whether each resource that it names can lie in this bucket.
    pub(super) fn concerns_only(&self, bucket: &str) -> bool {
        let mut resources = self.statements.iter().flat_map(|statement| &statement.resources.items);
        resources.all(|resource| Matcher::new(Some(bucket)).matches(&resource.before_slash(), bucket))
    }
}
