//! Asking before something that cannot be undone, or that may not have been meant.

use std::io::{self, IsTerminal, Write};

use anyhow::{bail, ensure};

use crate::cli::sanitized;

#[derive(clap::Args)]
pub(crate) struct Confirmation {
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
}

fn ask(consequence: &str) -> anyhow::Result<()> {
    write!(io::stderr(), "{} Continue? [y/N] ", sanitized(consequence))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "cancelled; nothing changed");
    Ok(())
}

/// For what a script may rely on: a person at a terminal is asked, and anyone else is warned.
pub(crate) fn ask_or_warn(consequence: &str) -> anyhow::Result<()> {
    // Nobody answers for a job in the background, or for a container's first process.
    let is_attended = io::stderr().is_terminal()
        && rustix::termios::tcgetpgrp(io::stdin()) == Ok(rustix::process::getpgrp())
        && std::process::id() != 1;
    if is_attended {
        return ask(consequence);
    }
    tracing::warn!("{}", sanitized(consequence));
    Ok(())
}

impl Confirmation {
    /// Succeeds if the user gave `--yes`, or agrees now to the consequence.
    pub(crate) fn require(&self, consequence: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("{consequence} Pass --yes to confirm.");
        }
        ask(consequence)
    }

    /// As [`ask_or_warn`], unless the user gave `--yes`.
    pub(crate) fn ask_or_warn(&self, consequence: &str) -> anyhow::Result<()> {
        if self.yes { Ok(()) } else { ask_or_warn(consequence) }
    }
}
