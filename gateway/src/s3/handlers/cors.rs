//! Cross-origin access from browsers: a bucket's rules, preflights, and the headers on other responses.

use std::str::FromStr;
use std::sync::Arc;

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::catalog::Record;
use crate::objects::settings::{Setting, SettingKind};
use crate::objects::{ObjectError, Objects};
use crate::s3::Result;
use crate::s3::authorize::{Call, Context};
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};

const MAX_RULES: usize = 100;
/// In each list of a rule, and among the headers that a preflight asks about.
const MAX_ENTRIES: usize = 100;
const METHODS: [&str; 5] = ["GET", "PUT", "HEAD", "POST", "DELETE"];
const REQUESTED_METHOD: &str = "access-control-request-method";
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

const EXPOSED_BY_DEFAULT: &str =
    "ETag Accept-Ranges Content-Disposition Content-Encoding Content-Range Date x-amz-request-id x-amz-version-id *";

#[derive(Debug, Serialize, Deserialize)]
struct Cors(Vec<Rule>);

impl Record for Cors {
    const NAME: &'static str = "CORS configuration";
}

impl Setting for Cors {
    const KIND: SettingKind = SettingKind::Cors;
}

#[derive(Debug, Serialize, Deserialize)]
struct Rule {
    id: Option<String>,
    origins: Vec<String>,
    methods: Vec<String>,
    headers: Vec<String>,
    exposed: Vec<String>,
    max_age_seconds: Option<u32>,
}

/// A pattern has at most one `*`, and case does not matter.
fn any_matches(patterns: &[String], text: &str) -> bool {
    let is_at = |at: usize, part: &str| text.get(at..at + part.len()).is_some_and(|own| own.eq_ignore_ascii_case(part));
    patterns.iter().any(|pattern| match pattern.split_once('*') {
        Some((start, end)) => {
            text.len() >= start.len() + end.len() && is_at(0, start) && is_at(text.len() - end.len(), end)
        }
        None => pattern.eq_ignore_ascii_case(text),
    })
}

impl Cors {
    /// Adds the headers of the first rule that allows the request, and says whether there is one.
    fn allow(&self, request: &Request, headers: &mut HeaderMap) -> bool {
        let origin = request.header("origin").unwrap_or_default();
        let method = request.header(REQUESTED_METHOD).unwrap_or(request.parts.method.as_str());
        let asked = request.header("access-control-request-headers").unwrap_or_default();
        let allows = |rule: &&Rule| {
            let mut names = asked.split(',').map(str::trim).filter(|name| !name.is_empty());
            any_matches(&rule.origins, origin)
                && rule.methods.iter().any(|own| own == method)
                && names.all(|name| any_matches(&rule.headers, name))
        };
        headers.set("vary", VARY);
        let Some(rule) = (asked.split(',').count() <= MAX_ENTRIES).then(|| self.0.iter().find(allows)).flatten() else {
            return false;
        };
        let is_open = rule.origins.iter().any(|pattern| pattern == "*");
        let values = [
            ("access-control-allow-origin", if is_open { "*" } else { origin }),
            ("access-control-allow-credentials", if is_open { "" } else { "true" }),
            ("access-control-allow-methods", &rule.methods.join(", ")),
            ("access-control-allow-headers", asked),
            ("access-control-expose-headers", &rule.exposed.join(", ")),
            ("access-control-max-age", &rule.max_age_seconds.map(|age| age.to_string()).unwrap_or_default()),
        ];
        values.into_iter().filter(|(_, value)| !value.is_empty()).for_each(|(name, value)| headers.set(name, value));
        true
    }
}

/// The origins that may use any bucket which has no rules of its own, with any method and headers.
#[derive(Clone, Debug, Default)]
pub struct CorsOrigins(Option<Arc<Cors>>);

/// Reads origins with commas between them. Each may hold one `*`.
impl FromStr for CorsOrigins {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |text: &str| {
            let origin = text.trim_end_matches('/');
            let host =
                origin.split_once("://").map(|(_, host)| host).filter(|host| !host.is_empty() && !host.contains('/'));
            let is_valid = origin == "*" || host.is_some() && origin.bytes().all(|byte| byte.is_ascii_graphic());
            let problem = || format!("{text:?} is not an origin, such as https://app.example.com or *");
            (is_valid && origin.matches('*').count() <= 1).then(|| origin.to_owned()).ok_or_else(problem)
        };
        let origins =
            text.split(',').map(str::trim).filter(|it| !it.is_empty()).map(read).collect::<Result<Vec<_>, _>>()?;
        let (methods, exposed) =
            (METHODS.map(str::to_owned).into(), EXPOSED_BY_DEFAULT.split(' ').map(str::to_owned).collect());
        let rule = Rule { id: None, origins, methods, headers: vec!["*".into()], exposed, max_age_seconds: None };
        Ok(CorsOrigins((!rule.origins.is_empty()).then(|| Arc::new(Cors(vec![rule])))))
    }
}

impl CorsOrigins {
    pub(in crate::s3) fn has_any(&self) -> bool {
        self.0.is_some()
    }
}

/// The bucket's own rules, or else those of the [`CorsOrigins`] among the request's extensions.
async fn rules_of(objects: &Objects, request: &Request) -> Result<Option<Arc<Cors>>> {
    let fallback = request.parts.extensions.get().and_then(|CorsOrigins(rules)| rules.clone());
    match objects.bucket(&request.bucket).await {
        Err(ObjectError::NoSuchBucket) if fallback.is_some() => Ok(fallback),
        bucket => Ok(objects.setting(&bucket?).await?.or(fallback)),
    }
}

/// Lets a browser see a response, an error too, if the bucket's rules allow that.
pub(in crate::s3) async fn annotate(objects: &Objects, request: &Request, headers: &mut HeaderMap) {
    if let Ok(Some(cors)) = rules_of(objects, request).await {
        cors.allow(request, headers);
    }
}

pub(in crate::s3) async fn preflight(call: &Call<'_>) -> Result<Response> {
    if call.request.header("origin").and(call.request.header(REQUESTED_METHOD)).is_none() {
        return Err(Code::BadRequest.because("A preflight needs Origin and Access-Control-Request-Method"));
    }
    let mut response = response::ok()?;
    match rules_of(call.objects, call.request).await? {
        Some(cors) if cors.allow(call.request, response.headers_mut()) => Ok(response),
        _ => Err(Code::AccessForbidden.because("No CORS rule of the bucket allows this origin, method and headers")),
    }
}

fn read_rule(element: &Element) -> Result<Rule> {
    element.only(&["ID", "AllowedOrigin*", "AllowedMethod*", "AllowedHeader*", "ExposeHeader*", "MaxAgeSeconds"])?;
    element.required("AllowedOrigin").and(element.required("AllowedMethod"))?;
    let list = |name: &str, is_valid: fn(&str) -> bool| -> Result<Vec<String>> {
        let read = |value: &str| match is_valid(value) && !value.chars().any(char::is_control) {
            true => Ok(value.to_owned()),
            false => Err(Code::InvalidRequest.because(format!("{value:?} is not a valid {name}"))),
        };
        if element.all(name).count() > MAX_ENTRIES {
            return Err(malformed(format!("a rule may have at most {MAX_ENTRIES} of <{name}>")));
        }
        element.all(name).map(Element::value).map(read).collect()
    };
    let is_pattern = |text: &str| text.matches('*').count() <= 1;
    Ok(Rule {
        id: element.child("ID").map(|id| id.value().to_owned()),
        origins: list("AllowedOrigin", is_pattern)?,
        methods: list("AllowedMethod", |method| METHODS.contains(&method))?,
        headers: list("AllowedHeader", is_pattern)?,
        exposed: list("ExposeHeader", |_| true)?,
        max_age_seconds: element.parsed("MaxAgeSeconds")?,
    })
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let read = |root: &Element| match root.only(&["CORSRule*"])?.children.len() {
        1..=MAX_RULES => root.children.iter().map(read_rule).collect(),
        _ => Err(malformed(format!("there must be from 1 to {MAX_RULES} rules"))),
    };
    cx.objects.set_setting(&cx.bucket, Some(&Cors(payload.xml("CORSConfiguration", read).await?))).await?;
    response::ok()
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    let cors = cx.objects.setting::<Cors>(&cx.bucket).await?;
    let cors = cors.ok_or_else(|| Code::NoSuchCORSConfiguration.because("The bucket has no CORS rules"))?;
    let mut xml = Writer::new("CORSConfiguration");
    xml.groups("CORSRule", &cors.0, |xml, rule| {
        xml.leaves("ID", &rule.id).leaves("AllowedOrigin", &rule.origins).leaves("AllowedMethod", &rule.methods);
        xml.leaves("AllowedHeader", &rule.headers)
            .leaves("ExposeHeader", &rule.exposed)
            .leaves("MaxAgeSeconds", rule.max_age_seconds)
    });
    Ok(xml.response())
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_setting::<Cors>(&cx.bucket, None).await?;
    response::no_content()
}
