//! Asking before something that cannot be undone.

use std::io::{self, IsTerminal, Write};

use anyhow::{bail, ensure};

use super::output::inert;

#[derive(clap::Args)]
pub(super) struct Confirmation {
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    /// Succeeds if the user gave `--yes`, or agrees now to the consequence.
    pub(super) fn require(&self, consequence: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("{consequence} Pass --yes to confirm.");
        }
        write!(io::stderr(), "{} Continue? [y/N] ", inert(consequence))?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "cancelled; nothing changed");
        Ok(())
    }
}
