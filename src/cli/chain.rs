//! `blocklog chain`

use std::io::{self, Write};

use bytesize::ByteSize;
use clap::ValueEnum;

use super::{
    args::FolderArgs,
    confirm::ConfirmArgs,
    offline::{Offline, cached_paths},
};
use crate::{
    chain::{Chain, ChainName},
    store::folder_bytes,
};

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Action {
    /// Delete a chain's blocks and all that was derived from them
    Remove,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    action: Action,

    /// The chain's name
    name: ChainName,

    #[command(flatten)]
    confirm: ConfirmArgs,
    #[command(flatten)]
    folder: FolderArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    match args.action {
        Action::Remove => remove(args),
    }
}

fn remove(args: &Args) -> anyhow::Result<()> {
    let path = &args.folder.data_dir;
    let offline = Offline::open(path, !args.confirm.dry_run, None, Some(&args.name))?;
    let chain = offline.one_to_change()?;
    let name = chain.name();
    let content = content(chain);
    let archived = offline.chains.archive_client().map_or(String::new(), |client| {
        format!(
            "\nIts objects in {} stay. Delete chains/{name}/ there before other blocks take its name.",
            client.url
        )
    });
    let plan =
        format!("This deletes chain {name} from {}, with {content}.{archived}", path.display());
    if !args.confirm.confirm(&plan)? {
        return Ok(());
    }

    let before = folder_bytes(path);
    offline.store.remove_chain(chain.key)?;
    offline.store.reclaim_chain(chain.key)?;
    let freed = ByteSize(before.saturating_sub(folder_bytes(path)));
    let mut out = io::stdout().lock();
    writeln!(out, "Removed chain {name}, with {content}. That freed {freed}.{archived}")?;
    if chain.state().meta.finalized().is_some() {
        writeln!(out, "Before another chain takes its name, purge these from every cache:")?;
        write!(out, "{}", cached_paths(chain))?;
    }
    Ok(())
}

fn content(chain: &Chain) -> String {
    let state = chain.state();
    let kind = if state.record.simulated { "simulated blocks" } else { "blocks" };
    match state.meta.first().zip(state.meta.head()) {
        Some((first, head)) => format!("its {kind} {}..{}", first.number(), head.number()),
        None => "no blocks".to_owned(),
    }
}
