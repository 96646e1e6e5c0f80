//! `blocklog serve`

use std::{
    io::{self, Write},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use anyhow::ensure;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    access_args::AccessArgs,
    archive_args::ArchiveArgs,
    args::{ChainArgs, FolderArgs, FormArgs, IngestArgs, RetentionArgs},
    config::ListedChain,
    jsonrpc_args::JsonRpcArgs,
    source_args::SourceArgs,
    stream_args::StreamArgs,
    values,
    view_args::ViewArgs,
};
use crate::{
    api,
    chain::{
        ChainName, Chains,
        choice::{self, Candidate},
    },
    descriptors,
    ingest::SourceKind,
    kinds,
    node::{ChainOptions, Node, NodeOptions, reachable},
    simulate,
    store::{OpenError, Store},
    views::{Settings, tokens::list::ListedToken},
};

/// The most store reads in progress at once. Further ones queue, which bounds their memory.
const BLOCKING_THREADS: usize = 32;

/// The signals that are ignored. A closing terminal, `systemctl reload` and logrotate send them,
/// and by default they would kill the node.
const IGNORED_SIGNALS: [(SignalKind, &str); 3] = [
    (SignalKind::hangup(), "SIGHUP"),
    (SignalKind::user_defined1(), "SIGUSR1"),
    (SignalKind::user_defined2(), "SIGUSR2"),
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to serve HTTP
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4437", value_parser = values::address)]
    http: SocketAddr,

    /// Where to serve gRPC
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7171", value_parser = values::address)]
    grpc: SocketAddr,

    /// How long a DNA stream may be silent before it gets a heartbeat
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::interval)]
    heartbeat_interval: Duration,

    /// How long clients and the node command get to finish after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::interval)]
    shutdown_timeout: Duration,

    /// How long a source may bring no new block before /readyz fails. 0s never does
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::duration)]
    source_timeout: Duration,

    /// How long a client's machine may be unreachable, or read nothing from its socket
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::interval)]
    client_timeout: Duration,

    /// Connections on all ports together, if the limit on open files allows as many
    #[arg(long, value_name = "N", default_value_t = 200_000, value_parser = values::number::<u32>(1..=10_000_000))]
    max_connections: u32,

    /// Derive no protocol state, scope, triage or events
    #[arg(long)]
    no_views: bool,

    /// On a replica, build the views from all of the archive, and not from the primary's copy of their state
    #[arg(long, conflicts_with = "no_views")]
    replay_views: bool,

    /// Compact each segment once it is sealed, and before it is archived
    #[arg(long)]
    compact_sealed: bool,

    /// How many events a client can resume over
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = values::number::<u64>(10_000..=100_000_000))]
    keep_events: u64,

    #[command(flatten)]
    folder: FolderArgs,
    #[command(flatten)]
    ingest: IngestArgs,
    #[command(flatten)]
    chain: ChainArgs,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    form: FormArgs,
    #[command(flatten)]
    archive: ArchiveArgs,
    #[command(flatten)]
    views: ViewArgs,
    #[command(flatten)]
    access: AccessArgs,
    #[command(flatten)]
    streams: StreamArgs,
    #[command(flatten)]
    jsonrpc: JsonRpcArgs,
}

pub fn run(args: Args, listed: Vec<ListedChain>) -> anyhow::Result<()> {
    super::start_logging(args.ingest.log_level);
    let notice = args.folder.new_store_notice();
    let options = options(args, listed)?;
    descriptors::raise_limit();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(BLOCKING_THREADS)
        // This is longer than a chain's block time, or each block would start the threads again.
        .thread_keep_alive(Duration::from_secs(120))
        .enable_all()
        .build()?;

    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut signalled = async || {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        };
        for (kind, name) in IGNORED_SIGNALS {
            let mut signals = signal(kind)?;
            tokio::spawn(async move {
                while signals.recv().await.is_some() {
                    tracing::info!("ignoring {name}. Restart the node to change its settings");
                }
            });
        }
        let is_demo = options.chains.iter().any(|chain| chain.source == Some(SourceKind::Demo));
        // Taking streams over, or copying them to an archive, can be long.
        let node = tokio::select! {
            biased;
            node = Node::start(options) => node?,
            () = signalled() => return Ok(()),
        };
        notice.iter().for_each(|notice| tracing::info!("{notice}"));
        // Nobody may be reading our output, which is no reason not to serve.
        let _ = announce(&node, is_demo);
        signalled().await;
        tracing::info!("stopping");
        node.stop(signalled()).await;
        Ok(())
    });
    // Reads in progress end within moments.
    runtime.shutdown_timeout(Duration::from_millis(500));
    outcome
}

impl Args {
    /// Whether the top level says anything about a chain.
    fn has_chain_settings(&self) -> anyhow::Result<bool> {
        Ok(self.source.is_given()
            || !self.source.proxied_to()?.is_empty()
            || self.chain.is_given()
            || self.retention.rules().is_set()
            || self.views.settings()? != Settings::default())
    }

    /// Returns the chain that the top-level settings belong to, if they come with neither a name
    /// nor a source. It is the only chain that is stored or listed.
    pub fn implied_chain(&self, listed: &[ListedChain]) -> anyhow::Result<Option<String>> {
        let listed: Vec<_> =
            listed.iter().map(|it| (it.chain.name(), it.source.is_given())).collect();
        if self.chain.chain.is_some()
            || self.source.is_given()
            || !self.has_chain_settings()?
            || listed.iter().any(|(name, _)| name.as_str() == ChainName::DEFAULT)
        {
            return Ok(None);
        }
        let path = &self.folder.data_dir;
        let stored = match Store::open_read_only(path) {
            Err(OpenError::Missing(_)) => Vec::new(),
            store => Chains::load(Arc::new(store?), kinds::ALL)?.all().to_vec(),
        };
        let mut chains: Vec<_> = stored.iter().map(|chain| Candidate::of(chain, false)).collect();
        for (name, _) in listed.iter().filter(|(_, is_fed)| *is_fed) {
            let name = name.as_str();
            chains.retain(|chain| chain.name != name);
            chains.push(Candidate { name, has_blocks: false, is_fed: true, is_simulated: false });
        }
        let implied = choice::for_changing(chains.iter().copied());
        ensure!(
            implied.is_some() || chains.is_empty(),
            "name the chain that these settings are for with --chain. The chains are [{}]",
            Vec::from_iter(chains.iter().map(|chain| chain.name)).join(", ")
        );
        Ok(implied.map(str::to_owned))
    }
}

pub(super) fn options(args: Args, listed: Vec<ListedChain>) -> anyhow::Result<NodeOptions> {
    let mut chains: Vec<ChainOptions> = Vec::new();
    // If this chain is listed too, its table is part of `args` already, apart from its port.
    let own = chain_options(&args.chain, &args.source, &args.retention, &args.views)?;
    for ListedChain { chain, source, retention, views, grpc } in listed {
        let name = chain.name();
        let is_new = chains.iter().all(|other| other.settings.name != name);
        ensure!(is_new, "the config file lists chain {name} twice");
        if name != own.settings.name {
            source.warn_of_unused(name.as_str());
        }
        chains.push(ChainOptions { grpc, ..chain_options(&chain, &source, &retention, &views)? });
    }
    args.source.warn_of_unused(own.settings.name.as_str());
    match chains.iter_mut().find(|listed| listed.settings.name == own.settings.name) {
        Some(listed) => *listed = ChainOptions { grpc: listed.grpc, ..own },
        None if args.has_chain_settings()? => chains.insert(0, own),
        None => {}
    }
    let reading_stdin = chains.iter().filter(|chain| chain.source == Some(SourceKind::Stdin));
    ensure!(reading_stdin.count() <= 1, "only one chain can read standard input");

    let api = api::Options {
        heartbeat: args.heartbeat_interval,
        source_timeout: args.source_timeout,
        client_timeout: args.client_timeout,
        max_connections: args.max_connections as usize,
        max_body_bytes: args.streams.max_body_bytes as usize,
        tls: args.access.tls()?,
    };
    let archive = args.archive.options(&mut chains)?;
    let is_replica = archive.as_ref().is_some_and(|archive| archive.is_replica);
    let subscriptions = args.streams.subscriptions(args.http);
    let (streams, durable) = args.streams.options(api.scheme(), is_replica);
    let own_ports = chains.iter().filter_map(|chain| chain.grpc);
    let ports: Vec<_> = [args.http, args.grpc].into_iter().chain(own_ports).collect();
    Ok(NodeOptions {
        archive,
        stream_archiving: args.archive.streams()?,
        compaction: args.compact_sealed.then(|| args.form.form()),
        auth: args.access.options(
            &ports,
            durable.public_url.as_deref(),
            &durable.allowed_origins,
        )?,
        keep_events: (!args.no_views).then_some(args.keep_events),
        replays_views: args.replay_views,
        streams,
        subscriptions,
        durable,
        jsonrpc: args.jsonrpc.options(),
        data_dir: args.folder.data_dir,
        http: args.http,
        grpc: args.grpc,
        default_chain: args.chain.chain,
        chains,
        max_line_bytes: args.ingest.max_line_bytes,
        resources: args.ingest.resources(),
        shutdown_timeout: args.shutdown_timeout,
        api,
    })
}

fn chain_options(
    chain: &ChainArgs,
    source: &SourceArgs,
    retention: &RetentionArgs,
    views: &ViewArgs,
) -> anyhow::Result<ChainOptions> {
    let kind = source.kind()?;
    let backfill = source.backfill()?;
    let inputs = backfill.as_ref().map_or(&[][..], |options| &options.inputs);
    let mut views = views.settings()?;
    if kind == Some(SourceKind::Demo) && views == Settings::default() {
        views.targets = [simulate::WATCHED].into();
        views.price_move_percent = 0.2;
        let listed = |(address, symbol): (_, &str)| ListedToken {
            chain_id: None,
            address,
            symbol: symbol.to_owned(),
            decimals: 18,
        };
        views.tokens = simulate::TOKENS.map(listed).into();
    }
    Ok(ChainOptions {
        settings: chain.settings(),
        finality_depth: chain.finality_depth,
        partials: chain.partials,
        source: kind,
        remote: source.remote(inputs, chain.finality_depth)?,
        proxied_to: source.proxied_to()?,
        backfill,
        retention: retention.rules(),
        views,
        grpc: None,
    })
}

fn announce(node: &Node, is_demo: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let served = match &node.chain_names[..] {
        [] => "no chains yet".to_owned(),
        names => names.join(", "),
    };
    let note = if is_demo { " (the demo's blocks are simulated)" } else { "" };
    writeln!(out, "blocklog {} is serving: {served}{note}", env!("CARGO_PKG_VERSION"))?;
    writeln!(out, "  HTTP  {}://{}", node.addresses.scheme, node.addresses.http)?;
    writeln!(out, "  gRPC  {}", node.addresses.grpc)?;
    for (chain, address) in &node.addresses.own_ports {
        writeln!(out, "  gRPC  {address} for {chain}")?;
    }
    let url = format!("{}://{}", node.addresses.scheme, reachable(node.addresses.http));
    writeln!(out, "Try:\n  {url}/ in a browser\n  curl {url}/status")?;
    if let Some(chain) = node.default_chain.as_ref().or(node.chain_names.first()) {
        writeln!(out, r#"  curl {url}/rpc/{chain} -d '{{"id": 1, "method": "eth_blockNumber"}}'"#)?;
        writeln!(out, "  {} tail --url {url} --chain {chain}", program())?;
    }
    writeln!(out)
}

/// Returns the name by which this program was called, so that a suggested command works before the
/// program is installed.
fn program() -> String {
    let called = std::env::args_os().next().and_then(|called| called.into_string().ok());
    let is_plain = |text: &String| text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    called.filter(is_plain).unwrap_or_else(|| "blocklog".to_owned())
}
