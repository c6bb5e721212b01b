//! `salvage`: what it prints.

use anyhow::ensure;

use super::output::{Output, note, sanitized};
use super::units::plural;
use crate::salvage::{self, Entry, Fate, Summary};

#[derive(clap::Args)]
pub(super) struct SalvageArgs {
    #[command(flatten)]
    salvage: salvage::Args,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

fn describe(entry: &Entry) -> String {
    let missing: u64 = entry.missing.iter().map(|range| range.end - range.start).sum();
    match entry.state {
        Fate::Saved => format!("saved: {}", entry.name),
        Fate::Partial => format!("partial: {} ({} missing)", entry.name, plural(missing, "byte")),
        Fate::Lost => format!("lost: {}", entry.name),
        Fate::Encrypted => format!("encrypted: {} ({})", entry.name, entry.cause.as_deref().unwrap_or_default()),
    }
}

fn summarise(summary: &Summary) -> String {
    let Summary { catalog, warnings, saved, partial, lost, encrypted, nameless, report } = summary;
    let mut lines: Vec<_> = warnings.iter().map(|warning| format!("Warning: {warning}")).collect();
    lines.push(match catalog {
        Some(source) => format!("The names are from {source}."),
        None => "No catalog could be read, so nothing has its name.".into(),
    });
    lines.push(format!(
        "Saved {}; {partial} partial, {lost} lost, {encrypted} without their key.",
        plural(*saved, "object")
    ));
    lines.extend((*nameless > 0).then(|| format!("Saved {} without a name, in _nameless.", plural(*nameless, "blob"))));
    lines.push(format!("{} lists them all.", report.display()));
    lines.iter().map(|line| sanitized(line)).collect::<Vec<_>>().join("\n")
}

/// Exits 0 only if there was a catalog, and every object in it was saved whole.
pub(super) async fn run(args: SalvageArgs) -> anyhow::Result<()> {
    let summary = salvage::run(args.salvage, |entry| note(&sanitized(&describe(entry)))).await?;
    Output { json: args.json }.show(&summary, summarise)?;
    let unsaved = summary.partial + summary.lost + summary.encrypted;
    ensure!(summary.catalog.is_some() && unsaved == 0, "not every object could be saved whole under its name");
    Ok(())
}
