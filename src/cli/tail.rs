//! `blocklog tail`: a chain's journal or its logs, live, one a line.

use std::io::{self, Write};

use anyhow::{Context, ensure};
use serde_json::Value;

use super::{
    client::{Client, NodeArgs, block_on},
    follow::Follower,
    status, values,
};
use crate::{
    api::{durable::HeaderStep, ops::ChainStatus},
    chain::{
        ChainName,
        choice::{self, Candidate},
    },
    ingest::SourceState,
    store::kv::StepKind,
    text,
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The chain to follow [default: the only real one, or the one named default]
    #[arg(long, value_name = "NAME")]
    chain: Option<ChainName>,

    /// Start at this block instead of now
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    from_block: Option<u64>,

    /// Print each step or log as a line of JSON
    #[arg(long)]
    json: bool,

    /// Print the logs of this contract instead of blocks. Repeats are ORed
    #[arg(long, value_name = "HEX")]
    address: Vec<String>,

    /// Print the logs with this first topic instead of blocks
    #[arg(long, value_name = "HEX")]
    topic0: Vec<String>,

    /// Print the logs with this second topic instead of blocks
    #[arg(long, value_name = "HEX")]
    topic1: Vec<String>,

    /// Print the logs with this third topic instead of blocks
    #[arg(long, value_name = "HEX")]
    topic2: Vec<String>,

    /// Print the logs with this fourth topic instead of blocks
    #[arg(long, value_name = "HEX")]
    topic3: Vec<String>,

    #[command(flatten)]
    node: NodeArgs,
}

impl Args {
    /// The stream's name, and the start of its query.
    fn stream(&self) -> String {
        let lists = [
            ("address", &self.address),
            ("topic0", &self.topic0),
            ("topic1", &self.topic1),
            ("topic2", &self.topic2),
            ("topic3", &self.topic3),
        ];
        let pairs = lists
            .into_iter()
            .flat_map(|(name, values)| values.iter().map(move |value| (name, value)));
        match url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish() {
            filter if filter.is_empty() => "headers?".to_owned(),
            filter => format!("logs?{filter}&"),
        }
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    block_on(follow(args, &args.node.require()?))
}

async fn follow(args: &Args, client: &Client) -> anyhow::Result<()> {
    let chain = choose(args, status::fetch(client).await?.chains)?;
    let path = format!(
        "/v1/stream/chains/{}/accepted/{}",
        chain.name.parse::<ChainName>()?,
        args.stream()
    );
    // The first read does not wait, so that the greeting comes once the position is fixed.
    let query = args.from_block.map_or("offset=now".to_owned(), |n| format!("from_block={n}"));
    let mut greeting = Some(greeting(&chain));
    let mut follower = Follower { client, path, query };
    loop {
        let chunk = follower.read_patiently().await?;
        if let Some(greeting) = greeting.take() {
            writeln!(io::stderr(), "{greeting}")?;
        }
        let mut out = io::stdout();
        let colour = super::wants_colour(&out);
        for step in chunk.messages()? {
            let line = match serde_json::from_str(step.get()) {
                _ if args.json => step.get().to_owned(),
                Ok(step) => describe(&step, colour),
                Err(_) => describe_log(&serde_json::from_str(step.get())?),
            };
            writeln!(out, "{line}")?;
        }
    }
}

fn choose(args: &Args, chains: Vec<ChainStatus>) -> anyhow::Result<ChainStatus> {
    if let Some(name) = &args.chain {
        return status::pick(chains, name);
    }
    ensure!(!chains.is_empty(), "the node has no chains");
    let candidates = chains.iter().map(|chain| Candidate {
        name: &chain.name,
        has_blocks: chain.head.is_some(),
        is_fed: chain.source.state != SourceState::None || chain.backfill.is_some(),
        is_simulated: chain.simulated,
    });
    let implied = choice::for_reading(candidates).with_context(|| {
        format!("name a chain with --chain. The chains are [{}]", status::names(&chains))
    })?;
    let name = implied.parse()?;
    status::pick(chains, &name)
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

fn describe_log(log: &Value) -> String {
    let word = |value: &Value| value.as_str().unwrap_or("-").to_owned();
    let number = |name: &str| {
        u64::from_str_radix(word(&log[name]).trim_start_matches("0x"), 16).unwrap_or(0)
    };
    let address = word(&log["address"]);
    let topic = word(&log["topics"][0]);
    let line = format!(
        "log   {:>10}  #{:<4} {address}  {topic}",
        number("blockNumber"),
        number("logIndex")
    );
    text::printable(line.as_bytes())
}
