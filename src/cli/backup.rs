//! `blocklog backup`

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bytesize::ByteSize;

use super::{
    args::FolderArgs,
    online::{Checkpoint, has_node},
};
use crate::store::{Store, copy_checkpoint, folder_bytes};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A new folder, which becomes a data folder of its own
    target: PathBuf,

    #[command(flatten)]
    folder: FolderArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let source = &args.folder.data_dir;
    let target = &args.target;
    let target_name = target.display();
    ensure!(!target.join("db").exists(), "{target_name} holds a store already. Name a new folder");
    let copy = |checkpoint: &Path| {
        copy_checkpoint(checkpoint, target)
            .with_context(|| format!("cannot write the backup to {target_name}"))
    };
    if has_node(source) {
        copy(Checkpoint::take(source)?.path())?;
    } else {
        let store = Store::open_existing(source)?;
        let copied = copy(&store.checkpoint()?.path);
        store.close();
        copied?;
    }
    let size = ByteSize(folder_bytes(target));
    Ok(writeln!(
        io::stdout(),
        "Backed up {size} to {target_name}. To use it, pass it as --data-dir."
    )?)
}
