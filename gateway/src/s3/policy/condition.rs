//! One condition of a statement: an operator, a key and the values to compare with.

use std::cmp::Ordering;
use std::net::IpAddr;

use ipnet::IpNet;

use super::facts::{ANONYMOUS, Facts, Key};
use super::pattern::{Matcher, Pattern, Syntax};
use crate::Timestamp;

pub(super) struct Condition {
    pub(super) key: Key,
    test: Test,
    negated: bool,
    /// `Some(true)` for `ForAllValues:`, `Some(false)` for `ForAnyValue:`.
    for_all: Option<bool>,
    if_exists: bool,
    /// Anonymous callers have an account only for a condition that names it. A test for any account leaves them out.
    names_anonymous: bool,
}

enum Test {
    Text {
        patterns: Vec<Pattern>,
        ignore_case: bool,
    },
    Order {
        bounds: Vec<f64>,
        read: fn(&str) -> Option<f64>,
        accepts: fn(Ordering) -> bool,
    },
    Network(Vec<IpNet>),
    /// The `Null` operator.
    Absent(Vec<bool>),
}

fn read_number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Seconds since 1970, from those or from a date with or without its time.
fn read_date(text: &str) -> Option<f64> {
    let time = Timestamp::parse(text).or_else(|| Timestamp::parse(&format!("{text}T00:00:00Z")));
    read_number(text).or(time.map(|time| time.seconds() as f64))
}

fn read_network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

fn read_all<T>(values: &[&str], read: impl Fn(&str) -> Option<T>) -> Result<Vec<T>, String> {
    values.iter().map(|value| read(value).ok_or_else(|| format!("{value:?} does not suit its condition"))).collect()
}

impl Test {
    /// `operator` has no `Not` in it.
    fn parse(operator: &str, values: &[&str], variables: bool) -> Result<Option<Self>, String> {
        let text = |wildcards, ignore_case| {
            let fold = |value: &str| if ignore_case { value.to_lowercase() } else { value.to_owned() };
            let patterns = values.iter().map(|value| Pattern::parse(&fold(value), Syntax { wildcards, variables }));
            Ok::<_, String>(Test::Text { patterns: patterns.collect::<Result<_, _>>()?, ignore_case })
        };
        let booleans = || read_all(values, |value| value.to_ascii_lowercase().parse::<bool>().ok());
        Ok(Some(match operator {
            "StringEquals" => text(false, false)?,
            "StringEqualsIgnoreCase" => text(false, true)?,
            "StringLike" | "ArnEquals" | "ArnLike" => text(true, false)?,
            "Bool" => booleans().and(text(false, true))?,
            "Null" => Test::Absent(booleans()?),
            "IpAddress" => Test::Network(read_all(values, read_network)?),
            _ => {
                let (read, order): (fn(&str) -> Option<f64>, _) = match operator.strip_prefix("Numeric") {
                    Some(order) => (read_number, Some(order)),
                    None => (read_date, operator.strip_prefix("Date")),
                };
                let accepts = match order {
                    Some("Equals") => Ordering::is_eq,
                    Some("LessThan") => Ordering::is_lt,
                    Some("LessThanEquals") => Ordering::is_le,
                    Some("GreaterThan") => Ordering::is_gt,
                    Some("GreaterThanEquals") => Ordering::is_ge,
                    _ => return Ok(None),
                };
                Test::Order { bounds: read_all(values, read)?, read, accepts }
            }
        }))
    }

    fn passes(&self, value: &str, matcher: &Matcher<'_>) -> bool {
        match self {
            Test::Text { patterns, ignore_case: false } => {
                patterns.iter().any(|pattern| matcher.matches(pattern, value))
            }
            Test::Text { patterns, ignore_case: true } => {
                patterns.iter().any(|pattern| matcher.matches_ignoring_case(pattern, value))
            }
            Test::Order { bounds, read, accepts } => {
                read(value).is_some_and(|value| bounds.iter().any(|bound| accepts(value.total_cmp(bound))))
            }
            Test::Network(networks) => {
                value.parse::<IpAddr>().is_ok_and(|address| networks.iter().any(|network| network.contains(&address)))
            }
            Test::Absent(wanted) => wanted.contains(&false),
        }
    }
}

impl Condition {
    pub(super) fn parse(operator: &str, key: &str, values: &[&str], variables: bool) -> Result<Self, String> {
        let unknown = || format!("the condition operator {operator} is not supported");
        let (for_all, name) = match operator.split_once(':') {
            Some(("ForAllValues", name)) => (Some(true), name),
            Some(("ForAnyValue", name)) => (Some(false), name),
            _ => (None, operator),
        };
        let (if_exists, name) = name.strip_suffix("IfExists").map_or((false, name), |name| (true, name));
        let negated = name == "NotIpAddress" || name.contains("NotEquals") || name.contains("NotLike");
        let name = if negated { name.replacen("Not", "", 1) } else { name.to_owned() };
        let key = Key::parse(key).ok_or_else(|| format!("the condition key {key} is not supported"))?;
        let respelt: Vec<_> = values.iter().filter_map(|value| key.respell(value)).collect();
        let values: Vec<_> = values.iter().copied().chain(respelt.iter().map(String::as_str)).collect();
        let test = Test::parse(&name, &values, variables)?.ok_or_else(unknown)?;
        let names_anonymous = matches!(key.name.as_str(), "aws:principalaccount" | "aws:userid")
            && values.iter().any(|value| value.eq_ignore_ascii_case(ANONYMOUS));
        Ok(Condition { key, test, negated, for_all, if_exists, names_anonymous })
    }

    pub(super) fn holds(&self, action: &str, facts: &Facts<'_>, matcher: &Matcher<'_>) -> bool {
        let mut values = self.key.values(action, facts);
        if values.is_empty() && self.names_anonymous {
            values.push(ANONYMOUS.to_owned());
        }
        let passes = |value: &String| self.test.passes(value, matcher) != self.negated;
        match &self.test {
            _ if values.is_empty() && self.if_exists => true,
            Test::Absent(wanted) => wanted.contains(&values.is_empty()),
            test if !values.is_empty() && !self.key.is_list() => {
                values.iter().any(|spelling| test.passes(spelling, matcher)) != self.negated
            }
            // So with no quantifier, a missing key fails a plain test and passes a negated one.
            _ if self.for_all.unwrap_or(self.negated) => values.iter().all(passes),
            _ => values.iter().any(passes),
        }
    }

    pub(super) fn reads_existing_tags(&self) -> bool {
        self.key.name == "s3:existingobjecttag"
    }

    /// Whether only fixed users, or a network narrower than Amazon's bounds for "public", can meet it.
    pub(super) fn narrows_callers(&self) -> bool {
        let is_strict = !self.negated && !self.if_exists && self.for_all != Some(true) && !self.names_anonymous;
        let is_narrow = |network: &IpNet| network.prefix_len() >= if network.addr().is_ipv4() { 8 } else { 32 };
        is_strict
            && match (self.key.name.as_str(), &self.test) {
                ("aws:sourceip", Test::Network(networks)) => networks.iter().all(is_narrow),
                (
                    "aws:principalaccount" | "aws:principalarn" | "aws:userid" | "aws:username",
                    Test::Text { patterns, .. },
                ) => patterns.iter().all(Pattern::is_literal),
                _ => false,
            }
    }
}
