//! Reading a policy's JSON.

use std::collections::BTreeMap;

use super::condition::Condition;
use super::json::Json;
use super::pattern::{Matcher, Pattern, Syntax};
use super::{ARN_PREFIX, Choice, Effect, Policy, Statement, actions};

type Object = BTreeMap<String, Json>;

impl TryFrom<String> for Policy {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Policy::parse(text, false)
    }
}

impl Policy {
    /// A user's or a session's policy, which names no principal.
    pub(in crate::s3) fn of_identity(text: String) -> Result<Self, String> {
        Policy::parse(text, true)
    }

    fn parse(text: String, is_of_identity: bool) -> Result<Self, String> {
        let json: Json = serde_json::from_str(&text).map_err(|error| format!("it is not valid JSON: {error}"))?;
        let policy = object(&json, "a policy", "Version Id Statement")?;
        let variables = match policy.get("Version").map(Json::text) {
            Some(Some("2012-10-17")) => true,
            Some(Some("2008-10-17")) | None => false,
            _ => return Err("Version must be 2012-10-17".to_owned()),
        };
        let statements = policy.get("Statement").map(Json::items).filter(|items| !items.is_empty());
        let statements = statements.ok_or("it has no Statement")?.iter();
        let statements = statements.filter(|json| !is_of_identity || !is_for_other_services(json));
        let statements = statements.map(|json| statement(json, variables, is_of_identity));
        Ok(Policy { statements: statements.collect::<Result<_, _>>()?, text, is_of_identity })
    }
}

fn object<'a>(json: &'a Json, what: &str, fields: &str) -> Result<&'a Object, String> {
    let object = json.object().ok_or_else(|| format!("{what} must be an object"))?;
    match object.keys().find(|name| !fields.split(' ').any(|field| field == *name)) {
        Some(unknown) => Err(format!("{unknown:?} is not supported in {what}")),
        None => Ok(object),
    }
}

/// Services that Tomos is not, whose actions are common in the policies that people bring along.
fn is_foreign(action: &str) -> bool {
    ["admin:", "iam:", "kms:"].iter().any(|service| action.to_ascii_lowercase().starts_with(service))
}

/// Whether a statement can never apply to S3 or STS.
fn is_for_other_services(json: &Json) -> bool {
    let actions = json.object().and_then(|fields| fields.get("Action")?.texts());
    actions.is_some_and(|actions| actions.into_iter().all(is_foreign))
}

fn statement(json: &Json, variables: bool, is_of_identity: bool) -> Result<Statement, String> {
    let known = "Sid Effect Principal NotPrincipal Action NotAction Resource NotResource Condition";
    let fields = object(json, "a statement", known)?;
    let effect = match fields.get("Effect").and_then(Json::text) {
        Some("Allow") if fields.contains_key("NotPrincipal") => return Err("NotPrincipal needs Deny".to_owned()),
        Some("Allow") => Effect::Allow,
        Some("Deny") => Effect::Deny,
        _ => return Err("Effect must be Allow or Deny".to_owned()),
    };
    let statement = Statement {
        effect,
        principals: match is_of_identity {
            true if fields.keys().any(|name| name.ends_with("Principal")) => {
                return Err("the policy of a user or a session has no Principal".to_owned());
            }
            true => Choice { items: Vec::new(), negated: true },
            false => choice(fields, "Principal", principals)?,
        },
        actions: choice(fields, "Action", |json| {
            each(json, if is_of_identity { action_of_any_service } else { action })
        })?,
        resources: choice(fields, "Resource", |json| {
            let is_foreign = |text: &str| ["arn:aws:iam:", "arn:aws:kms:"].iter().any(|arn| text.starts_with(arn));
            // A session ignores the role that it names, so a Deny of any role binds it. Its resource is the empty one.
            let denies = effect == Effect::Deny && fields.contains_key("Resource");
            let own = texts(json)?.into_iter().filter_map(|text| match is_of_identity && is_foreign(text) {
                true => (denies && text.contains(":role/")).then_some(ARN_PREFIX),
                false => Some(text),
            });
            own.map(|text| resource(text, variables)).collect()
        })?,
        conditions: fields.get("Condition").map_or(Ok(Vec::new()), |json| conditions(json, variables))?,
    };
    let service = if is_of_identity { "s3:" } else { "" };
    let covers = |action| statement.actions.has(|it| Matcher::new(None).matches(it, &format!("{service}{action}")));
    if statement.conditions.iter().any(Condition::reads_existing_tags)
        && ["putobject", "deleteobject", "deleteobjectversion"].into_iter().any(covers)
    {
        return Err(
            "s3:ExistingObjectTag does not apply to putting or deleting objects; leave those actions out".to_owned()
        );
    }
    Ok(statement)
}

pub(super) fn choice<T>(
    fields: &Object,
    name: &str,
    read: impl Fn(&Json) -> Result<Vec<T>, String>,
) -> Result<Choice<T>, String> {
    match (fields.get(name), fields.get(&format!("Not{name}"))) {
        (Some(json), None) => Ok(Choice { items: read(json)?, negated: false }),
        (None, Some(json)) => Ok(Choice { items: read(json)?, negated: true }),
        _ => Err(format!("a statement needs either {name} or Not{name}")),
    }
}

fn texts(json: &Json) -> Result<Vec<&str>, String> {
    json.texts().ok_or_else(|| "a string or a list of strings is missing".to_owned())
}

pub(super) fn each<T>(json: &Json, read: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
    texts(json)?.into_iter().map(read).collect()
}

fn principals(json: &Json) -> Result<Vec<String>, String> {
    if json.texts().is_some_and(|texts| texts == ["*"]) {
        return Ok(vec!["*".to_owned()]);
    }
    let kinds = object(json, "Principal", "AWS CanonicalUser")?.values().map(|json| each(json, principal));
    Some(kinds.collect::<Result<Vec<_>, _>>()?.concat())
        .filter(|names| !names.is_empty())
        .ok_or("Principal is empty".to_owned())
}

/// A user's name, from `NAME`, `arn:aws:iam::NAME:root` or `arn:aws:iam::ANYTHING:user/NAME`.
fn principal(text: &str) -> Result<String, String> {
    let name = match text.strip_prefix("arn:aws:iam::").and_then(|arn| arn.split_once(':')) {
        Some((account, "root")) => account,
        Some((_, user)) => user.strip_prefix("user/").unwrap_or_default(),
        None => text,
    };
    let is_valid = text == "*" || !name.is_empty() && !name.contains(['*', '?', ':', '/']);
    is_valid.then(|| name.to_owned()).ok_or_else(|| format!("{text:?} is not a valid principal"))
}

fn action(text: &str) -> Result<Pattern, String> {
    let lower = text.to_ascii_lowercase();
    let name = if text == "*" { text } else { lower.strip_prefix("s3:").unwrap_or_default() };
    let pattern = Pattern::parse(name, Syntax { wildcards: true, variables: false })?;
    let is_known = actions::all().any(|action| Matcher::new(None).matches(&pattern, &action));
    is_known.then_some(pattern).ok_or_else(|| format!("{text:?} is not an action of S3"))
}

fn action_of_any_service(text: &str) -> Result<Pattern, String> {
    let lower = text.to_ascii_lowercase();
    let pattern = Pattern::parse(&lower, Syntax { wildcards: true, variables: false })?;
    let is_named = |name: &str| Matcher::new(None).matches(&pattern, &format!("sts:{}", name.to_ascii_lowercase()));
    if !lower.starts_with("sts:") && !is_foreign(text) {
        action(text)?;
    } else if !is_foreign(text) && !actions::OF_STS.split_whitespace().any(is_named) {
        return Err(format!("{text:?} is not an action of STS"));
    }
    Ok(pattern)
}

fn resource(text: &str, variables: bool) -> Result<Pattern, String> {
    let name = if text == "*" { Some(text) } else { text.strip_prefix(ARN_PREFIX) };
    let name = name.ok_or_else(|| format!("the resource {text:?} does not begin with {ARN_PREFIX}"))?;
    Pattern::parse(name, Syntax { wildcards: true, variables })
}

pub(super) fn conditions(json: &Json, variables: bool) -> Result<Vec<Condition>, String> {
    let mut conditions = Vec::new();
    for (operator, tests) in json.object().ok_or("Condition must be an object")? {
        let tests = tests.object().filter(|tests| !tests.is_empty());
        for (key, values) in tests.ok_or_else(|| format!("{operator} must be an object with a key"))? {
            conditions.push(Condition::parse(operator, key, &texts(values)?, variables)?);
        }
    }
    Ok(conditions)
}
