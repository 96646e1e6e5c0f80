//! `blocklog rewind`

use std::io::{self, Write};

use super::{
    confirm::ConfirmArgs,
    offline::{OfflineArgs, cached_paths},
    values,
};
use crate::{
    chain::Chain,
    maintain::rewind::{self, Plan},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The block that becomes the head
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    to: u64,

    #[command(flatten)]
    confirm: ConfirmArgs,
    #[command(flatten)]
    store: OfflineArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let offline = args.store.open(!args.confirm.dry_run)?;
    let chain = offline.one_to_change()?;
    if !args.confirm.confirm(&describe(chain, &rewind::plan(chain, args.to)?))? {
        return Ok(());
    }
    let (Plan { head, old_head, old_final, hole }, has_unpublished) =
        rewind::rewind(chain, args.to)?;
    let mut out = io::stdout().lock();
    let name = chain.name();
    let next = head.number + 1;
    writeln!(out, "The head of chain {name} is block {head}. It was {old_head}.")?;
    match old_final {
        Some(block) => writeln!(
            out,
            "Blocks {next}..{} were final. Cached responses that hold any of them are stale, and \
             were sent as immutable. Purge these from every cache:",
            block.number
        )?,
        None => writeln!(
            out,
            "No final block was taken back by this run, so no cached response became stale. If it \
             finishes a rewind that was cut short, purge these from every cache:"
        )?,
    }
    write!(out, "{}", cached_paths(chain))?;
    if has_unpublished {
        writeln!(
            out,
            "They were taken out of the archive too. Start every replica again in an empty folder."
        )?;
    }
    match hole.map(|hole| hole.missing.number + 1) {
        None => writeln!(out, "Readers of accepted blocks get undo steps.")?,
        Some(start) => writeln!(
            out,
            "Blocks {start}..{} lay beyond a hole and are erased, with the journal. Their cursors and all \
             accepted offsets are void.",
            old_head.number
        )?,
    }
    Ok(writeln!(
        out,
        "Readers of finalized blocks that are past {} must start again at {next}.",
        head.number
    )?)
}

fn describe(chain: &Chain, Plan { head, old_head, old_final, hole }: &Plan) -> String {
    let name = chain.name();
    let path = chain.store.path().display();
    if head == old_head {
        return format!("The head of chain {name} in {path} is block {head} already.");
    }
    let next = head.number + 1;
    let last = old_head.number;
    let mut text = format!(
        "This takes blocks {next}..{last} off chain {name} in {path}, and makes block {head} its head."
    );
    if let Some(block) = old_final {
        text +=
            &format!("\nBlocks {next}..{} are final, and readers may rely on them.", block.number);
    }
    if let Some(hole) = hole {
        text += &format!(
            "\nBlocks {}..{last} lie beyond a hole, and are erased.",
            hole.missing.number + 1
        );
    }
    if chain.archived().published.from(next).is_some() {
        text += "\nSegments are taken out of the archive, and replicas must start again.";
    }
    text
}
