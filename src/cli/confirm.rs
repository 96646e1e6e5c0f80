//! Asks before a command does what cannot be undone.

use std::io::{self, IsTerminal, Write};

use anyhow::ensure;

#[derive(Debug, clap::Args)]
pub struct ConfirmArgs {
    /// Say what would be done, and change nothing
    #[arg(long)]
    pub dry_run: bool,

    /// Do not ask first. Without a terminal, nothing is asked anyway
    #[arg(long, short)]
    yes: bool,
}

impl ConfirmArgs {
    /// Returns whether to go ahead with what `plan` describes. Fails if the person says no.
    pub fn confirm(&self, plan: &str) -> anyhow::Result<bool> {
        if self.dry_run {
            writeln!(io::stdout(), "{plan}\nNothing was changed.")?;
            return Ok(false);
        }
        if !self.yes && io::stdin().is_terminal() {
            write!(io::stderr(), "{plan}\nGo ahead? [y/N] ")?;
            let mut answer = String::new();
            io::stdin().read_line(&mut answer)?;
            let is_yes = matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes");
            ensure!(is_yes, "the answer was not yes, so nothing was changed");
        }
        Ok(true)
    }
}
