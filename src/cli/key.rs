//! `blocklog key`: through the node that holds the data folder, or else on the folder itself.

use std::{
    fs,
    io::{self, Write},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{bail, ensure};
use clap::ValueEnum;

use super::{
    args::{DEFAULT_DATA_DIR, FolderArgs},
    client::{Client, block_on},
    values,
};
use crate::{
    api::{
        auth::{KeyInfo, Keys},
        control::{KEYS, KeyCommand},
    },
    chain::ChainName,
    clock::{self, Clock},
    prefix::Prefix,
    shell,
    store::{
        Folder, Store,
        kv::{KeyLimits, Operation, Scope},
    },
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

    /// What a new key may do [default: read, or what --allow-operation needs]
    #[arg(long)]
    scope: Option<Allowed>,

    /// Limit a new key to the streams under these prefixes, and to the chains of --allow-chain
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    allow_prefix: Vec<Prefix>,

    /// Limit a new key to these chains, and to the streams of --allow-prefix
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    allow_chain: Vec<ChainName>,

    /// Limit a new key to some of read, append, create and delete
    #[arg(long, value_name = "OPERATION", value_delimiter = ',', value_parser = values::operation)]
    allow_operation: Vec<Operation>,

    /// Make a new key stop working after this long, such as 30d
    #[arg(long, value_name = "TIME", value_parser = values::age)]
    expires_in: Option<Duration>,

    /// For create, start a store if --data-dir has none
    #[arg(long)]
    new_store: bool,

    #[command(flatten)]
    folder: FolderArgs,
}

impl Args {
    fn create(&self, name: String) -> anyhow::Result<KeyCommand> {
        let needed = Operation::scope(&self.allow_operation);
        let scope = match self.scope {
            Some(Allowed::Read) => Scope::Read,
            Some(Allowed::Write) => Scope::Write,
            None => needed,
        };
        ensure!(scope >= needed, "--allow-operation names more than --scope read allows");
        let limits = KeyLimits {
            prefixes: self.allow_prefix.clone(),
            chains: self.allow_chain.iter().map(ToString::to_string).collect(),
            operations: self.allow_operation.clone(),
            expires_at: self.expires_in.map(|time| Clock::system().now() + time.as_millis() as u64),
        };
        Ok(match limits == KeyLimits::default() {
            true => KeyCommand::Create { name, scope },
            false => KeyCommand::CreateLimited { name, scope, limits },
        })
    }
}

/// Describes limits as text that can follow a key's name.
fn describe(limits: &KeyLimits) -> String {
    fn list(label: &str, items: &[impl ToString]) -> Option<String> {
        let items = Vec::from_iter(items.iter().map(ToString::to_string));
        (!items.is_empty()).then(|| format!("  {label} {}", items.join(",")))
    }
    let expiry = limits.expires_at.map(|at| {
        let verb = if at <= Clock::system().now() { "expired" } else { "expires" };
        format!("  {verb} {}", clock::format_millis(at))
    });
    let KeyLimits { prefixes, chains, operations, .. } = limits;
    let parts = [list("under", prefixes), list("chains", chains), list("may", operations), expiry];
    parts.into_iter().flatten().collect()
}

pub fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.action != Action::List || args.subject.is_none(), "list takes no argument");
    let command = match (args.action, args.subject.clone()) {
        (Action::Create, name) => args.create(name.unwrap_or_default())?,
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
    for KeyInfo { id, name, scope, created_at, limits, key } in keys {
        let scope = format!("{scope:?}").to_lowercase();
        let name = text::printable((name + &describe(&limits)).as_bytes());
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
