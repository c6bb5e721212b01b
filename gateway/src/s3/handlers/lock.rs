//! Object lock: a bucket's setting, and each version's retention and legal hold.

use http::HeaderMap;

use crate::Timestamp;
use crate::objects::lock::{Lock, LockSettings, Mode, Period, Retention};
use crate::objects::version::VersionId;
use crate::s3::authorize::{Context, Need};
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::{HOLDS, MODES, Names};
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const MAX_DEFAULT_YEARS: u32 = 100;
const MODE_HEADER: &str = "x-amz-object-lock-mode";
const UNTIL_HEADER: &str = "x-amz-object-lock-retain-until-date";
const HOLD_HEADER: &str = "x-amz-object-lock-legal-hold";

fn retention(mode: Mode, until: Timestamp) -> Result<Retention> {
    let past = || {
        Code::InvalidArgument.because("The retain-until date must be in the future").argument("RetainUntilDate", until)
    };
    (until > Timestamp::now()).then_some(Retention { mode, until }).ok_or_else(past)
}

pub(super) fn from_headers(request: &Request) -> Result<Lock> {
    let invalid = || {
        Code::InvalidArgument
            .because(format!("{MODE_HEADER} and {UNTIL_HEADER} must both be valid"))
            .with("ArgumentName", MODE_HEADER)
    };
    let retention = match (request.header(MODE_HEADER), request.header(UNTIL_HEADER)) {
        (None, None) => None,
        (mode, until) => {
            let mode = mode.and_then(|name| MODES.value(name)).ok_or_else(invalid)?;
            Some(retention(mode, until.and_then(Timestamp::parse).ok_or_else(invalid)?)?)
        }
    };
    let hold = |name| HOLDS.value(name).ok_or_else(|| Code::InvalidArgument.because("A legal hold is ON or OFF"));
    Ok(Lock { retention, legal_hold: request.header(HOLD_HEADER).map(hold).transpose()? })
}

fn check_enabled(cx: &Context<'_>) -> Result<()> {
    cx.bucket.lock.map(drop).ok_or_else(|| Code::InvalidRequest.because("Bucket is missing Object Lock Configuration"))
}

pub(super) fn for_new_object(cx: &Context<'_>) -> Result<Lock> {
    let lock = cx.request.new_lock;
    if lock.retention.is_some() || lock.legal_hold.is_some() {
        check_enabled(cx)?;
    }
    Ok(lock)
}

pub(super) fn bypasses_governance(cx: &Context<'_>, key: &str, version: Option<&VersionId>) -> bool {
    cx.request.header_is("x-amz-bypass-governance-retention", "true")
        && cx.may_at(key, version, "BypassGovernanceRetention", Need::BucketOwnerForVersion)
}

pub(super) fn set_headers(headers: &mut HeaderMap, cx: &Context<'_>, lock: Lock) {
    if let Some(retention) = lock.retention.filter(|_| cx.may("GetObjectRetention", Need::BucketOwnerForVersion)) {
        headers.set(MODE_HEADER, MODES.name(retention.mode));
        headers.set(UNTIL_HEADER, retention.until.to_string());
    }
    if let Some(hold) = lock.legal_hold.filter(|_| cx.may("GetObjectLegalHold", Need::BucketOwnerForVersion)) {
        headers.set(HOLD_HEADER, HOLDS.name(hold));
    }
}

pub(in crate::s3) async fn get_settings(cx: &Context<'_>) -> Result<Response> {
    let missing = || Code::ObjectLockConfigurationNotFoundError.because("The bucket does not have object lock");
    let default = cx.bucket.lock.ok_or_else(missing)?.default_retention;
    let mut xml = Writer::new("ObjectLockConfiguration");
    xml.leaf("ObjectLockEnabled", "Enabled").groups("Rule", default, |xml, (mode, period)| {
        xml.group("DefaultRetention", |xml| match period {
            Period::Days(days) => xml.leaf("Mode", MODES.name(mode)).leaf("Days", days),
            Period::Years(years) => xml.leaf("Mode", MODES.name(mode)).leaf("Years", years),
        })
    });
    Ok(xml.response())
}

fn read_settings(root: &Element) -> Result<LockSettings> {
    let mut defaults = root.all("Rule").flat_map(|rule| rule.all("DefaultRetention"));
    defaults.try_for_each(|default| default.without(&["DefaultEventHold"]).map(drop))?;
    root.only(&["ObjectLockEnabled", "Rule"])?.named("ObjectLockEnabled", &Names(&[("Enabled", ())]))?;
    let Some(rule) = root.child("Rule") else { return Ok(LockSettings::default()) };
    let default = rule.only(&["DefaultRetention"])?.required("DefaultRetention")?;
    default.only(&["Mode", "Days", "Years"])?;
    let mode = default.named("Mode", &MODES)?;
    let within = |count: i64, most: u32| {
        let invalid = || Code::InvalidRetentionPeriod.because(format!("The period must be from 1 to {most}"));
        u32::try_from(count).ok().filter(|count| (1..=most).contains(count)).ok_or_else(invalid)
    };
    let period = match (default.parsed("Days")?, default.parsed("Years")?) {
        (Some(days), None) => Period::Days(within(days, MAX_DEFAULT_YEARS * 365)?),
        (None, Some(years)) => Period::Years(within(years, MAX_DEFAULT_YEARS)?),
        _ => return Err(malformed("<DefaultRetention> needs either <Days> or <Years>")),
    };
    Ok(LockSettings { default_retention: Some((mode, period)) })
}

pub(in crate::s3) async fn put_settings(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let settings = payload.xml("ObjectLockConfiguration", read_settings).await?;
    cx.objects.update_bucket(&cx.bucket, |bucket| bucket.set_lock(settings)).await?;
    response::ok()
}

fn current(cx: &Context<'_>) -> Result<Lock> {
    check_enabled(cx)?;
    Ok(cx.content()?.0.attributes.lock)
}

fn not_set() -> S3Error {
    Code::NoSuchObjectLockConfiguration.because("The object does not have this kind of lock")
}

pub(in crate::s3) async fn get_retention(cx: &Context<'_>) -> Result<Response> {
    let Retention { mode, until } = current(cx)?.retention.ok_or_else(not_set)?;
    Ok(Writer::new("Retention").leaf("Mode", MODES.name(mode)).leaf("RetainUntilDate", until).response())
}

/// An empty element removes the retention.
pub(super) fn read_retention(root: &Element) -> Result<Option<Retention>> {
    if root.without(&["EventHold", "EventHoldDuration"])?.only(&["Mode", "RetainUntilDate"])?.children.is_empty() {
        return Ok(None);
    }
    let until = root.read("RetainUntilDate", Timestamp::parse)?.ok_or_else(|| malformed("<Mode> needs a date"))?;
    retention(root.named("Mode", &MODES)?, until).map(Some)
}

pub(in crate::s3) async fn put_retention(cx: &Context<'_>) -> Result<Response> {
    let mut lock = current(cx)?;
    lock.set_retention(cx.request.new_lock.retention, bypasses_governance(cx, cx.key, cx.version_id))?;
    super::amend(cx, |attributes| attributes.lock = lock).await
}

pub(in crate::s3) async fn get_legal_hold(cx: &Context<'_>) -> Result<Response> {
    Ok(Writer::new("LegalHold").leaf("Status", HOLDS.name(current(cx)?.legal_hold.ok_or_else(not_set)?)).response())
}

pub(super) fn read_legal_hold(root: &Element) -> Result<bool> {
    root.only(&["Status"])?.named("Status", &HOLDS)
}

pub(in crate::s3) async fn put_legal_hold(cx: &Context<'_>) -> Result<Response> {
    check_enabled(cx)?;
    super::amend(cx, |attributes| attributes.lock.legal_hold = cx.request.new_lock.legal_hold).await
}
