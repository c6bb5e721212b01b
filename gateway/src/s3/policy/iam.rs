//! A user's policy as it bears on IAM's actions, which the admin listener performs.
//!
//! Only a `Deny` counts, since a user needs no `Allow` to manage its own keys. A parsed [`Policy`] has left out the
//! statements and resources of IAM without checking them, so they are read here from its text. A stored policy may
//! therefore hold one that cannot be read. If such a statement names the action, it denies.

use super::json::Json;
use super::parse::{choice, conditions, each};
use super::pattern::{Matcher, Pattern, Syntax};
use super::{Facts, Policy};

const IAM_ARN_PREFIX: &str = "arn:aws:iam::";

/// Tomos has no partitions, regions or accounts, so a resource of IAM may name any.
fn without_account(resource: &str) -> String {
    let ["arn", _, "iam" | "*", _, rest] = resource.splitn(5, ':').collect::<Vec<_>>()[..] else {
        return resource.to_owned();
    };
    // The account may be a variable, which has a colon of its own.
    match rest.find(":user/").or(rest.find(':')) {
        Some(at) => format!("{IAM_ARN_PREFIX}{}", &rest[at..]),
        None => format!("{IAM_ARN_PREFIX}{rest}"),
    }
}

/// Whether a statement denies the action, which is in lower case. It fails if the statement cannot be read.
fn denies(statement: &Json, action: &str, facts: &Facts<'_>, matcher: &Matcher<'_>) -> Result<bool, String> {
    let fields = statement.object().ok_or("a statement must be an object")?;
    let patterns = |name, respell: fn(&str) -> String| {
        let syntax = Syntax { wildcards: true, variables: true };
        choice(fields, name, |json| each(json, |text| Pattern::parse(&respell(text), syntax)))
    };
    let user = format!("{IAM_ARN_PREFIX}:user/{}", facts.caller.user().unwrap_or_default());
    let applies = fields.get("Effect").and_then(Json::text) != Some("Allow")
        && patterns("Action", str::to_ascii_lowercase)?.has(|pattern| matcher.matches(pattern, action))
        && patterns("Resource", without_account)?.has(|pattern| matcher.matches(pattern, &user));
    let Some(condition) = fields.get("Condition").filter(|_| applies) else { return Ok(applies) };
    Ok(conditions(condition, true)?.iter().all(|condition| condition.holds(action, facts, matcher)))
}

impl Policy {
    /// Whether it denies the caller an action such as `iam:CreateAccessKey` on the caller's own user.
    pub(in crate::s3) fn denies_iam_action(&self, action: &str, facts: &Facts<'_>) -> bool {
        let Ok(json) = serde_json::from_str::<Json>(&self.text) else { return true };
        let statements = json.object().and_then(|policy| policy.get("Statement")).map_or(&[][..], Json::items);
        let (action, matcher) = (action.to_ascii_lowercase(), Matcher::new(facts.caller.user()));
        statements.iter().any(|it| denies(it, &action, facts, &matcher).unwrap_or(true)) || matcher.gave_up()
    }
}
