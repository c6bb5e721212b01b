//! `status`, `at-risk` and `events`: whether the data is safe, and what happened to it.

use console::{Style, style};

use super::client::ClientArgs;
use super::output::sanitized;
use super::table::{Cell, table};
use super::units::{bytes, count, duration, plural, timestamp};
use super::{import, progress, server};
use crate::api::shapes::job_name;
use crate::status::{Event, Health, JobOutcome, ObjectAtRisk, RuleStatus, Severity, Status};

/// Prints the state of the store. Bad health is a result, not a failure of the command.
pub(super) async fn show(args: ClientArgs) -> anyhow::Result<()> {
    let status: Status = args.client()?.get("status").await?;
    args.output().show(&status, |status| {
        let sections =
            [headline(status), figures(status), server::overview(&status.servers), jobs(status), rules(&status.rules)];
        sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n\n")
    })
}

fn headline(status: &Status) -> String {
    let health = match status.health {
        Health::Ok => style("OK").green(),
        Health::Degraded => style("DEGRADED").yellow(),
        Health::Lost => style("LOST").red(),
    };
    let mut lines = vec![format!("{}  {}", health.bold(), sanitized(&status.summary))];
    lines.extend(status.advice.iter().map(|advice| format!("  - {}", sanitized(advice))));
    // The server's own advice says this when chunks are lost.
    if status.chunks.degraded > 0 && status.health != Health::Lost {
        lines.push("  - `tomos at-risk` names the objects.".to_owned());
    }
    lines.join("\n")
}

fn figures(status: &Status) -> String {
    let Status { bytes: size, chunks, parity, tolerance, .. } = status;
    let protection = format!("{} {}, parity {} of {}", status.layout, status.codec, parity.achieved, parity.intended);
    let may_fail =
        format!("{}, or {}", plural(tolerance.servers.into(), "server"), plural(tolerance.zones.into(), "zone"));
    let drives = format!(
        "{} used ({} garbage), {} raw space free",
        bytes(size.stored),
        bytes(size.garbage),
        bytes(size.available)
    );
    let [total, degraded, lost, misplaced] = [chunks.total, chunks.degraded, chunks.lost, chunks.misplaced].map(count);
    let counting = if status.counting { "; counting again" } else { "" };
    let rows = [
        ("Protection", protection),
        ("May fail", may_fail),
        (
            "Objects",
            format!("{} ({}), with room for {} more", count(status.objects), bytes(size.logical), bytes(size.usable)),
        ),
        ("Drives", drives),
        ("Chunks", format!("{total} ({degraded} degraded, {lost} lost, {misplaced} misplaced){counting}")),
        ("Catalog", format!("{}, map epoch {}", status.catalog, status.epoch)),
    ];
    rows.map(|(label, value)| format!("{:<12}{}", style(label).dim(), sanitized(&value))).join("\n")
}

/// A row of the table of jobs, unless the job has never run. `running` is its progress.
fn job_row(name: &str, running: Option<String>, last: Option<&JobOutcome>) -> Option<[Cell; 4]> {
    let (state, colour, detail) = match (running, last) {
        (Some(progress), _) => ("running", Style::new().cyan(), progress),
        (None, Some(last)) if last.complete => ("done", Style::new(), last.message.clone()),
        (None, Some(last)) => ("incomplete", Style::new().yellow(), last.message.clone()),
        (None, None) => return None,
    };
    let ended = last.map_or_else(|| "-".to_owned(), |last| timestamp(last.at));
    Some([Cell::text(name), Cell::text(state).styled(colour), Cell::text(ended), Cell::text(detail)])
}

fn jobs(Status { jobs, imports, .. }: &Status) -> String {
    let jobs = jobs
        .iter()
        .map(|job| job_row(job_name(job.kind), job.running.then(|| progress::describe(job)), job.last.as_ref()));
    let imports = imports.iter().map(|it| {
        job_row(&format!("import {}", it.remote), it.running.then(|| import::describe(it)), it.last.as_ref())
    });
    table(["JOB", "STATE", "LAST ENDED", "PROGRESS, OR RESULT AT THAT TIME"], jobs.chain(imports).flatten(), "")
}

fn rules(rules: &[RuleStatus]) -> String {
    let rows = rules.iter().map(|rule| {
        let to = rule
            .destination
            .as_ref()
            .map_or(format!("webhook {}", rule.target), |bucket| format!("{}:{bucket}", rule.target));
        let state = match rule {
            RuleStatus { problem: Some(_), .. } => Cell::text("held up").styled(Style::new().yellow()),
            RuleStatus { catching_up: true, .. } => Cell::text("catching up").styled(Style::new().cyan()),
            RuleStatus { backlog: 1.., .. } => Cell::text("sending"),
            _ => Cell::text("idle"),
        };
        let [backlog, lag, given_up] =
            [count(rule.backlog), duration(rule.lag_seconds), count(rule.given_up)].map(Cell::number);
        [Cell::text(&rule.bucket), Cell::text(&rule.rule), Cell::text(to), state, backlog, lag, given_up]
    });
    table(["BUCKET", "RULE", "SENDS TO", "STATE", "BACKLOG", "LAG", "GIVEN UP"], rows, "")
}

/// Prints the objects with a degraded or lost chunk.
pub(super) async fn at_risk(args: ClientArgs) -> anyhow::Result<()> {
    let objects: Vec<ObjectAtRisk> = args.client()?.list("at-risk?limit=1000").await?;
    args.output().show(&objects, |objects| {
        let rows = objects.iter().map(|object| {
            let state = if object.lost {
                Cell::text("lost").styled(Style::new().red())
            } else {
                Cell::text("degraded").styled(Style::new().yellow())
            };
            let version = Cell::text(object.version.as_deref().unwrap_or("-"));
            [state, Cell::text(&object.bucket), Cell::text(&object.key), version]
        });
        table(["STATE", "BUCKET", "KEY", "VERSION"], rows, "No object is at risk.")
    })
}

/// Prints recent events.
pub(super) async fn events(args: ClientArgs) -> anyhow::Result<()> {
    let mut events: Vec<Event> = args.client()?.list("events?limit=1000").await?;
    events.reverse();
    args.output().show(&events, |events| {
        let rows = events.iter().map(|event| {
            let severity = match event.severity {
                Severity::Info => Cell::text("info"),
                Severity::Warning => Cell::text("warning").styled(Style::new().yellow()),
                Severity::Error => Cell::text("error").styled(Style::new().red()),
            };
            [Cell::text(timestamp(event.at)), severity, Cell::text(&event.message)]
        });
        table(["TIME", "LEVEL", "EVENT"], rows, "Nothing has happened since the server started.")
    })
}
