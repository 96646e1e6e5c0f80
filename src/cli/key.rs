//! `blocklog key`: through the node that holds the data folder, or else on the folder itself.

use std::{
    fs,
    io::{self, Write},
    path::Path,
    sync::Arc,
};

use anyhow::{bail, ensure};
use clap::ValueEnum;

use super::{
    args::{DEFAULT_DATA_DIR, FolderArgs},
    client::{Client, block_on},
};
use crate::{
    api::{
        auth::{KeyInfo, Keys},
        control::{KEYS, KeyCommand},
    },
    shell,
    store::{Folder, Store, kv::Scope},
    text,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Action {
    /// Make a key and print it. It cannot be shown again
    Create,
    List,
    /// Make a key stop working at once, for its open streams too
    Revoke,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Allowed {
    Read,
    Write,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    action: Action,

    /// For create, a name to know the key by. For revoke, its id
    #[arg(value_name = "NAME OR ID")]
    subject: Option<String>,

    /// What a new key may do
    #[arg(long, default_value = "read")]
    scope: Allowed,

    /// For create, start a store if --data-dir has none
    #[arg(long)]
    new_store: bool,

    #[command(flatten)]
    folder: FolderArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let scope = if matches!(args.scope, Allowed::Write) { Scope::Write } else { Scope::Read };
    ensure!(args.action != Action::List || args.subject.is_none(), "list takes no argument");
    let command = match (args.action, args.subject) {
        (Action::Create, name) => KeyCommand::Create { name: name.unwrap_or_default(), scope },
        (Action::List, _) => KeyCommand::List,
        (Action::Revoke, Some(id)) => KeyCommand::Revoke { id },
        (Action::Revoke, None) => bail!(
            "name the key to revoke by its id. See: {}",
            shell::command("key list", &args.folder.data_dir)
        ),
    };
    let path = &args.folder.data_dir;
    let keys: Vec<KeyInfo> = if Folder::holder(path).is_some_and(|holder| holder.url.is_some()) {
        block_on(async { Ok(Client::control(path)?.post(KEYS, &command).await?.json().await?) })?
    } else {
        let store = Arc::new(match args.action {
            Action::Create if !Store::exists(path) => new_store(&args.folder, args.new_store)?,
            _ => Store::open_existing(path)?,
        });
        let keys = command.run(&Keys::load(store.clone())?);
        store.close();
        keys?
    };

    let mut out = io::stdout().lock();
    for KeyInfo { id, name, scope, created_at, key } in keys {
        let scope = format!("{scope:?}").to_lowercase();
        let name = text::printable(name.as_bytes());
        match (args.action, key) {
            (_, Some(key)) => {
                writeln!(io::stderr(), "Made {scope} key {id}. It is not stored, so copy it now:")?;
                writeln!(out, "{key}")?;
            }
            (Action::Revoke, None) => writeln!(out, "Revoked key {id}.")?,
            _ => writeln!(out, "{id}  {scope:<5}  {created_at}  {name}")?,
        }
    }
    Ok(())
}

/// Starts a store for a key that is needed before the node's first start. A key in a mistyped
/// folder would work nowhere, so this is done only in the default folder, in an empty one, or on
/// request.
fn new_store(folder: &FolderArgs, is_asked_for: bool) -> anyhow::Result<Store> {
    let path = &folder.data_dir;
    let is_empty = fs::read_dir(path).is_ok_and(|mut entries| {
        entries.all(|it| it.is_ok_and(|it| it.file_name() == "lost+found"))
    });
    ensure!(
        is_asked_for || is_empty || path == Path::new(DEFAULT_DATA_DIR),
        "there is no blocklog store in {}. Check --data-dir, or add --new-store to start one there",
        path.display()
    );
    let notice = folder.new_store_notice().unwrap_or_default();
    let store = Store::open(path)?;
    writeln!(io::stderr(), "{notice}")?;
    Ok(store)
}
