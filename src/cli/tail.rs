//! `blocklog tail`: a chain's journal, live, one step a line.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::{Context, bail};

use super::{
    client::{Client, NodeArgs, block_on},
    status,
};
use crate::{
    api::{
        durable::{CURSOR, HeaderStep, NEXT_OFFSET},
        ops::ChainStatus,
    },
    chain::ChainName,
    store::kv::StepKind,
    text,
};

/// Longer than any sensible long-poll timeout.
const PATIENCE: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The chain to follow [default: the only one, or the one named default]
    #[arg(long, value_name = "NAME")]
    chain: Option<ChainName>,

    /// Start at this block instead of now
    #[arg(long, value_name = "N")]
    from_block: Option<u64>,

    /// Print each step as a line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    node: NodeArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let Some(url) = args.node.find() else {
        let folder = args.node.folder.data_dir.display();
        bail!("no node is running on {folder}. Name one with --url or --data-dir");
    };
    block_on(follow(args, &Client::new(&url)?))
}

async fn follow(args: &Args, client: &Client) -> anyhow::Result<()> {
    let chain = choose(args, status::fetch(client).await?.chains)?;
    let path = format!("/v1/stream/chains/{}/accepted/headers", chain.name.parse::<ChainName>()?);
    // The first read does not wait, so that the greeting comes once the position is fixed.
    let mut query = args.from_block.map_or("offset=now".to_owned(), |n| format!("from_block={n}"));
    let mut greeting = Some(greeting(&chain));
    let mut connected = true;
    loop {
        let (steps, next) = match read(client, &format!("{path}?{query}")).await {
            Ok(chunk) => chunk,
            // Offsets outlive a restart of the node, so nothing is missed meanwhile.
            Err(error) if error.downcast_ref::<reqwest::Error>().is_some() => {
                if std::mem::take(&mut connected) {
                    writeln!(io::stderr(), "{error}; retrying")?;
                }
                tokio::time::sleep(RETRY).await;
                continue;
            }
            Err(error) => return Err(error),
        };
        if let Some(greeting) = greeting.take() {
            writeln!(io::stderr(), "{greeting}")?;
        }
        let mut out = io::stdout();
        let colour = super::wants_colour(&out);
        for step in &steps {
            let line =
                if args.json { serde_json::to_string(step)? } else { describe(step, colour) };
            writeln!(out, "{line}")?;
        }
        (query, connected) = (next, true);
    }
}

fn choose(args: &Args, mut chains: Vec<ChainStatus>) -> anyhow::Result<ChainStatus> {
    match &args.chain {
        None if chains.len() == 1 => Ok(chains.remove(0)),
        None => status::pick(chains, &ChainName::DEFAULT.parse()?),
        Some(name) => status::pick(chains, name),
    }
}

/// The steps, and the query for the next ones.
async fn read(client: &Client, path: &str) -> anyhow::Result<(Vec<HeaderStep>, String)> {
    let response = client.get(path, PATIENCE).await?;
    let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
    let cursor = header(CURSOR).map(|cursor| format!("cursor={cursor}&")).unwrap_or_default();
    let offset = header(NEXT_OFFSET).context("the answer has no offset")?;
    let next = format!("{cursor}live=long-poll&offset={offset}");
    let body = response.bytes().await?;
    Ok((if body.is_empty() { Vec::new() } else { serde_json::from_slice(&body)? }, next))
}

fn greeting(chain: &ChainStatus) -> String {
    let kind = if chain.simulated { "simulated chain" } else { "chain" };
    let head =
        chain.head.as_ref().map_or("no blocks yet".to_owned(), |head| format!("head {head}"));
    text::printable(format!("Following {kind} {}: {head}", chain.name).as_bytes())
}

fn describe(step: &HeaderStep, colour: bool) -> String {
    let (label, code, detail) = match step.step {
        StepKind::New => {
            ("new  ", 32, format!("{}  parent {}", step.timestamp, step.parent_hash.short()))
        }
        StepKind::Undo => ("undo ", 31, format!("reorg, back to {}", step.parent_number)),
        StepKind::Final => ("final", 34, "and all below it".to_owned()),
    };
    let label = if colour { format!("\x1b[1;{code}m{label}\x1b[0m") } else { label.to_owned() };
    let rest = format!("{:>10}  {}  {detail}", step.number, step.hash.short());
    format!("{label} {}", text::printable(rest.as_bytes()))
}
