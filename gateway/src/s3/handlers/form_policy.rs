//! The signed policy of a browser's upload: when it expires and what the form may hold.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use crate::Timestamp;
use crate::s3::error::Code;
use crate::s3::policy::json::Json;
use crate::s3::protocol::encoding::{decode_base64, decode_document, parse_number};
use crate::s3::{Result, S3Error};

/// A form's fields, under lower-case names.
pub(super) type Fields = BTreeMap<String, String>;

fn invalid(problem: &str) -> S3Error {
    Code::InvalidPolicyDocument.because(format!("Invalid policy: {problem}"))
}

fn denied(problem: String) -> S3Error {
    Code::AccessDenied.because(format!("Invalid according to the policy: {problem}"))
}

/// The signature's own fields, those to be ignored, and checksums, which can only make an upload fail.
fn needs_no_condition(field: &str) -> bool {
    ["awsaccesskeyid", "policy", "signature", "x-amz-signature"].contains(&field)
        || ["x-ignore-", "x-amz-checksum-"].iter().any(|prefix| field.starts_with(prefix))
}

/// Checks the fields against their policy, if they have one. Returns the sizes that it allows the file.
pub(super) fn enforce(fields: &Fields) -> Result<RangeInclusive<u64>> {
    let mut sizes = 0..=u64::MAX;
    let Some(encoded) = fields.get("policy") else { return Ok(sizes) };
    let bytes = decode_base64(&encoded.replace(['\r', '\n'], "")).ok_or_else(|| invalid("it is not base64"))?;
    let json: Option<Json> = decode_document(&bytes).and_then(|text| serde_json::from_str(&text).ok());
    let policy = json.as_ref().and_then(Json::object).ok_or_else(|| invalid("it is not a JSON object"))?;
    let expiration = policy.get("expiration").and_then(Json::text).and_then(Timestamp::parse);
    let expiration = expiration.ok_or_else(|| invalid("it needs an expiration such as 2030-01-01T00:00:00Z"))?;
    let mut tests = Vec::new();
    for condition in policy.get("conditions").ok_or_else(|| invalid("it needs conditions"))?.items() {
        if let Some(pairs) = condition.object().filter(|pairs| !pairs.is_empty()) {
            for (name, value) in pairs {
                tests.push((name.as_str(), value.text().ok_or_else(|| invalid("a value must be text"))?, true));
            }
            continue;
        }
        let [operator, first, second] = condition.texts().and_then(|texts| texts.try_into().ok()).unwrap_or([""; 3]);
        match (
            operator.to_ascii_lowercase().as_str(),
            first.strip_prefix('$'),
            parse_number::<u64>(first).zip(parse_number::<u64>(second)),
        ) {
            (operator @ ("eq" | "starts-with"), Some(name), _) => tests.push((name, second, operator == "eq")),
            ("content-length-range", _, Some((least, most))) => {
                sizes = least.max(*sizes.start())..=most.min(*sizes.end())
            }
            _ => return Err(invalid("a condition is malformed or unknown")),
        }
    }
    if expiration <= Timestamp::now() {
        return Err(denied("it has expired".to_owned()));
    }
    check_fields(fields, &tests).map(|()| sizes)
}

/// A test is a field's name, a value, and whether the field must equal it or only begin with it.
fn check_fields(fields: &Fields, tests: &[(&str, &str, bool)]) -> Result<()> {
    let mut covered = HashSet::new();
    for &(name, wanted, exact) in tests {
        let name = name.to_ascii_lowercase();
        let value = fields.get(&name).map_or("", String::as_str);
        // A browser may act on any type in a list.
        let holds = match exact {
            true => value == wanted,
            false if name == "content-type" => value.split(',').all(|kind| kind.trim_start().starts_with(wanted)),
            false => value.starts_with(wanted),
        };
        if !holds {
            return Err(denied(format!("the field {name} does not meet its condition")));
        }
        covered.insert(name);
    }
    match fields.keys().find(|name| !covered.contains(*name) && !needs_no_condition(name)) {
        Some(name) => Err(denied(format!("the field {name} has no condition"))),
        None => Ok(()),
    }
}
