//! `blocklog rewind`

use std::io::{self, Write};

use super::{offline::OfflineArgs, values};
use crate::maintain::rewind::{Rewound, rewind};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The block that becomes the head
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    to: u64,

    #[command(flatten)]
    store: OfflineArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let offline = args.store.open(true)?;
    let chain = offline.one_to_change()?;
    let Rewound { head, old_head, old_final, erased_from, has_unpublished } =
        rewind(chain, args.to)?;
    let (mut out, name, next) = (io::stdout().lock(), chain.name(), head.number + 1);
    writeln!(out, "The head of chain {name} is block {head}. It was {old_head}.")?;
    let mut names = vec![name.to_owned()];
    names.extend(chain.state().record.chain_id.map(|id| id.to_string()));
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
    for name in names {
        writeln!(out, "  /v1/stream/chains/{name}/finalized/*")?;
    }
    if has_unpublished {
        writeln!(
            out,
            "They were taken out of the archive too. Start every replica again in an empty folder."
        )?;
    }
    match erased_from {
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
