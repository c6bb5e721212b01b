//! A job's progress on standard error: a bar on a terminal, and plain lines anywhere else.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::{note, sanitized};
use super::units;
use crate::status::JobStatus;

/// The least time between two plain lines.
const LINE_INTERVAL: Duration = Duration::from_secs(2);
const BAR: &str = "{prefix:.bold} {bar:28.cyan/dim} {percent:>3}%  {wide_msg}";

/// The display of one wait. Dropping it clears the bar.
pub(super) struct Progress {
    name: &'static str,
    bar: ProgressBar,
    last_line: Option<(Instant, String)>,
}

/// Such as `120 of 800 chunks, 41.00 MiB/s, 12s left`.
pub(super) fn describe(job: &JobStatus) -> String {
    if !job.running {
        return "waiting to start".to_owned();
    }
    let mut parts = vec![match job.total {
        0 => "looking for work".to_owned(),
        total if job.unit == "bytes" => format!("{} of {}", units::bytes(job.done), units::bytes(total)),
        total => format!("{} of {} {}", units::count(job.done), units::count(total), sanitized(&job.unit)),
    }];
    if job.bytes_per_second > 0 {
        parts.push(format!("{}/s", units::bytes(job.bytes_per_second)));
    }
    parts.extend(job.seconds_left.map(|seconds| format!("{} left", units::duration(seconds))));
    parts.join(", ")
}

impl Progress {
    /// Shows nothing until there is news.
    pub(super) fn new(name: &'static str) -> Self {
        Progress::styled(name, BAR)
    }

    /// For work whose size is not known beforehand.
    pub(super) fn open_ended(name: &'static str) -> Self {
        Progress::styled(name, "{prefix:.bold} {wide_msg}")
    }

    fn styled(name: &'static str, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is valid").progress_chars("━╸─");
        let bar = ProgressBar::new(1).with_style(style).with_prefix(name).with_finish(ProgressFinish::AndClear);
        Progress { name, bar, last_line: None }
    }

    /// Brings the display up to date.
    pub(super) fn show(&mut self, job: &JobStatus) {
        self.bar.set_length(job.total.max(1));
        self.bar.set_position(if job.running { job.done } else { 0 });
        self.tell(describe(job));
    }

    /// Shows a line, in which the caller has sanitized users' words.
    pub(super) fn tell(&mut self, text: String) {
        if !self.bar.is_hidden() {
            self.bar.set_message(text);
        } else if self.last_line.as_ref().is_none_or(|(at, last)| at.elapsed() >= LINE_INTERVAL && *last != text) {
            note(&format!("{}: {text}", self.name));
            self.last_line = Some((Instant::now(), text));
        }
    }
}
