//! Imports, replication and events, as status tells of them.

use std::collections::BTreeSet;
use std::time::Duration;

use tomos_gateway::delivery::RuleReport;
use tomos_gateway::import::ImportReport;

use super::Node;
use crate::status::{ImportStatus, JobOutcome, RuleKind, RuleStatus};
use crate::store::unix_now;

/// With very many rules, the rest of status must not wait for them.
const REPORT_WAIT: Duration = Duration::from_secs(2);
/// Events that were dropped are in the advice for this many seconds. Their count stays.
const DROPS_TOLD_FOR: u64 = 24 * 3600;
const MAX_ADVICE: usize = 5;

impl From<RuleReport> for RuleStatus {
    fn from(report: RuleReport) -> Self {
        let (given_up_at, given_up_because) = report.last_given_up.map(|(at, why)| (at.0 / 1000, why)).unzip();
        RuleStatus {
            kind: if report.destination.is_some() { RuleKind::Replication } else { RuleKind::Events },
            bucket: report.bucket,
            rule: report.rule,
            target: report.target,
            destination: report.destination,
            backlog: report.backlog,
            lag_seconds: report.lag.as_secs(),
            catching_up: report.catching_up,
            problem: report.problem,
            given_up: report.given_up,
            given_up_at,
            given_up_because,
        }
    }
}

impl From<ImportReport> for ImportStatus {
    fn from(ImportReport { remote, bucket, counts, started, ended, stopped, .. }: ImportReport) -> Self {
        let versions = if counts.copied == 1 { "version" } else { "versions" };
        let mut message = format!("{} {versions} copied, {} here already", counts.copied, counts.present);
        if counts.superseded > 0 {
            message += &format!(", {} deleted or overwritten here", counts.superseded);
        }
        if counts.problems > 0 {
            message += &format!(", and {} things that could not be brought", counts.problems);
        }
        let complete = stopped.is_none() && counts.problems == 0;
        let message = if stopped.is_some() { format!("it stopped early, with {message}") } else { message };
        ImportStatus {
            remote,
            running: ended.is_none(),
            bucket,
            copied: counts.copied,
            bytes: counts.bytes,
            present: counts.present,
            superseded: counts.superseded,
            problems: counts.problems,
            started: started.0 / 1000,
            last: ended.map(|at| JobOutcome { complete, message, at: at.0 / 1000 }),
            stopped_because: stopped,
        }
    }
}

impl Node {
    /// `None` if they cannot be read now. Keys for monitoring see them, so no other store's words are among them.
    pub(super) async fn transfers(&self) -> Option<(Vec<RuleStatus>, Vec<ImportStatus>)> {
        let read = async { tokio::try_join!(self.workers.deliveries.report(), self.workers.imports.report()) };
        let (rules, imports) = tokio::time::timeout(REPORT_WAIT, read).await.ok()?.ok()?;
        let imports = imports.into_iter().map(|report| ImportStatus { stopped_because: None, ..report.into() });
        Some((rules.into_iter().map(Into::into).collect(), imports.collect()))
    }
}

pub(super) fn advise(rules: &[RuleStatus]) -> Vec<String> {
    let mut advice = BTreeSet::new();
    for RuleStatus { kind, bucket, target, problem, given_up, given_up_at, given_up_because, .. } in rules {
        let why = given_up_because.as_deref().unwrap_or_default();
        let is_recent = given_up_at.is_some_and(|at| unix_now().saturating_sub(at) < DROPS_TOLD_FOR);
        let (stuck, lost) = match kind {
            RuleKind::Replication => (
                format!("Replication of {bucket} to {target} is held up"),
                (*given_up > 0).then(|| {
                    format!("{given_up} of the versions in {bucket} could not be replicated to {target}; for the last, {why}. `tomos remote resync {bucket}` tries again.")
                }),
            ),
            RuleKind::Events => (
                format!("Events of {bucket} are not reaching webhook {target}"),
                is_recent.then(|| format!("{given_up} of the events of {bucket} for webhook {target} were dropped: {why}.")),
            ),
        };
        advice.extend(problem.iter().map(|problem| format!("{stuck}: {problem}.")).chain(lost));
    }
    let more = advice.len().checked_sub(MAX_ADVICE).filter(|more| *more > 0);
    advice
        .into_iter()
        .take(MAX_ADVICE)
        .chain(more.map(|more| format!("The rules show {more} more such problems.")))
        .collect()
}
