//! A bucket's website configuration. `endpoints::website` serves the pages.

use serde::{Deserialize, Serialize};

use crate::catalog::Record;
use crate::objects::settings::{Setting, SettingKind};
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::limits::MAX_KEY_BYTES;
use crate::s3::payload::Payload;
use crate::s3::protocol::response::{self, Response};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const MAX_RULES: usize = 50;
const REDIRECT_CODES: [u16; 7] = [301, 302, 303, 304, 305, 307, 308];

#[derive(Serialize, Deserialize)]
pub(in crate::s3) enum Website {
    /// Only its host and protocol are set.
    RedirectAll(Redirect),
    Pages {
        index_suffix: String,
        error_key: Option<String>,
        rules: Vec<Rule>,
    },
}

impl Record for Website {
    const NAME: &'static str = "website configuration";
}

impl Setting for Website {
    const KIND: SettingKind = SettingKind::Website;
}

#[derive(Serialize, Deserialize)]
pub(in crate::s3) struct Rule {
    pub(in crate::s3) key_prefix: Option<String>,
    /// The rule applies once the request has failed with this status. Without one, it applies before.
    pub(in crate::s3) error_status: Option<u16>,
    pub(in crate::s3) redirect: Redirect,
}

/// What is not set stays as in the request.
#[derive(Serialize, Deserialize)]
pub(in crate::s3) struct Redirect {
    pub(in crate::s3) protocol: Option<String>,
    pub(in crate::s3) host: Option<String>,
    pub(in crate::s3) new_prefix: Option<String>,
    pub(in crate::s3) new_key: Option<String>,
    pub(in crate::s3) status: Option<u16>,
}

pub(in crate::s3) fn not_configured() -> S3Error {
    Code::NoSuchWebsiteConfiguration.because("The bucket has no website configuration")
}

fn invalid(problem: &'static str) -> S3Error {
    Code::InvalidRequest.because(problem)
}

/// A key, or a part of one.
fn key_in(parent: &Element, name: &str) -> Result<Option<String>> {
    match parent.child(name).map(Element::verbatim).transpose()? {
        Some(key) if key.len() > MAX_KEY_BYTES || key.contains('\0') => {
            Err(Code::InvalidArgument.because(format!("<{name}> cannot be part of a key")).with("ArgumentName", name))
        }
        key => Ok(key),
    }
}

fn read_redirect(element: &Element) -> Result<Redirect> {
    let text = |name| element.child(name).map(Element::value).filter(|text| !text.is_empty()).map(str::to_owned);
    let redirect = Redirect {
        protocol: text("Protocol"),
        host: text("HostName"),
        new_prefix: key_in(element, "ReplaceKeyPrefixWith")?,
        new_key: key_in(element, "ReplaceKeyWith")?,
        status: element.parsed("HttpRedirectCode")?,
    };
    let is_host = |host: &String| {
        host.len() <= MAX_KEY_BYTES && host.bytes().all(|byte| byte.is_ascii_graphic()) && !host.contains("://")
    };
    if redirect.protocol.as_ref().is_some_and(|name| name != "http" && name != "https") {
        Err(invalid("<Protocol> must be http or https"))
    } else if !redirect.host.iter().all(is_host) {
        Err(invalid("<HostName> must be a host's name in ASCII, without a protocol"))
    } else if redirect.new_prefix.is_some() && redirect.new_key.is_some() {
        Err(invalid("A redirect can replace the key or its prefix, but not both"))
    } else if redirect.status.is_some_and(|status| !REDIRECT_CODES.contains(&status)) {
        Err(invalid("<HttpRedirectCode> must be the status of a redirect, from 301 on"))
    } else {
        Ok(redirect)
    }
}

fn read_rule(element: &Element) -> Result<Rule> {
    let redirect = element.only(&["Condition", "Redirect"])?.required("Redirect")?;
    redirect.only(&["Protocol", "HostName", "ReplaceKeyPrefixWith", "ReplaceKeyWith", "HttpRedirectCode"])?;
    let mut rule = Rule { key_prefix: None, error_status: None, redirect: read_redirect(redirect)? };
    if let Some(condition) = element.child("Condition") {
        if condition.only(&["KeyPrefixEquals", "HttpErrorCodeReturnedEquals"])?.children.is_empty() {
            return Err(invalid("<Condition> cannot be empty; leave it out to redirect every request"));
        }
        rule.key_prefix = key_in(condition, "KeyPrefixEquals")?;
        rule.error_status = condition.parsed("HttpErrorCodeReturnedEquals")?;
    }
    match rule.error_status {
        None | Some(400..600) => Ok(rule),
        Some(_) => Err(invalid("<HttpErrorCodeReturnedEquals> must be the status of an error")),
    }
}

fn read(root: &Element) -> Result<Website> {
    root.only(&["IndexDocument", "ErrorDocument", "RedirectAllRequestsTo", "RoutingRules"])?;
    if let Some(all) = root.child("RedirectAllRequestsTo") {
        if root.children.len() > 1 {
            let error = Code::InvalidArgument.because("<RedirectAllRequestsTo> excludes every other element");
            return Err(error.argument("RedirectAllRequestsTo", "not null"));
        }
        let redirect = Some(read_redirect(all.only(&["HostName", "Protocol"])?)?).filter(|it| it.host.is_some());
        return redirect.map(Website::RedirectAll).ok_or_else(|| malformed("<RedirectAllRequestsTo> needs <HostName>"));
    }
    let named = |document, name| root.child(document).map_or(Ok(None), |it| key_in(it.only(&[name])?, name));
    let index_suffix = named("IndexDocument", "Suffix")?.unwrap_or_default();
    if index_suffix.is_empty() || index_suffix.contains('/') {
        let error = Code::InvalidArgument.because("<IndexDocument> needs a <Suffix> with no slash, such as index.html");
        return Err(error.argument("IndexDocument", index_suffix));
    }
    let rules = match root.child("RoutingRules").map(|rules| rules.only(&["RoutingRule*"])).transpose()? {
        Some(rules) if rules.children.len() > MAX_RULES => {
            return Err(malformed(format!("there may be at most {MAX_RULES} routing rules")));
        }
        rules => rules.iter().flat_map(|rules| &rules.children).map(read_rule).collect::<Result<_>>()?,
    };
    Ok(Website::Pages { index_suffix, error_key: named("ErrorDocument", "Key")?.filter(|key| !key.is_empty()), rules })
}

fn write_redirect<'x>(xml: &'x mut Writer, redirect: &Redirect) -> &'x mut Writer {
    xml.leaves("HostName", &redirect.host).leaves("HttpRedirectCode", redirect.status);
    xml.leaves("Protocol", &redirect.protocol).leaves("ReplaceKeyPrefixWith", &redirect.new_prefix);
    xml.leaves("ReplaceKeyWith", &redirect.new_key)
}

fn write_rule<'x>(xml: &'x mut Writer, rule: &Rule) -> &'x mut Writer {
    if rule.key_prefix.is_some() || rule.error_status.is_some() {
        xml.group("Condition", |xml| {
            xml.leaves("HttpErrorCodeReturnedEquals", rule.error_status).leaves("KeyPrefixEquals", &rule.key_prefix)
        });
    }
    xml.group("Redirect", |xml| write_redirect(xml, &rule.redirect))
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    let mut xml = Writer::new("WebsiteConfiguration");
    match &*cx.objects.setting(&cx.bucket).await?.ok_or_else(not_configured)? {
        Website::RedirectAll(redirect) => xml.group("RedirectAllRequestsTo", |xml| write_redirect(xml, redirect)),
        Website::Pages { index_suffix, error_key, rules } => xml
            .group("IndexDocument", |xml| xml.leaf("Suffix", index_suffix))
            .groups("ErrorDocument", error_key, |xml, key| xml.leaf("Key", key))
            .groups("RoutingRules", Some(rules).filter(|rules| !rules.is_empty()), |xml, rules| {
                xml.groups("RoutingRule", rules, write_rule)
            }),
    };
    Ok(xml.response())
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    cx.objects.set_setting(&cx.bucket, Some(&payload.xml("WebsiteConfiguration", read).await?)).await?;
    response::ok()
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    cx.objects.set_setting::<Website>(&cx.bucket, None).await?;
    response::no_content()
}
