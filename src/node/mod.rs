//! Wires the store, the sources and the frontends into a running node, and stops it again.

mod feeds;
mod options;
mod streams;
mod views;

use std::{
    collections::HashMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    net::{TcpListener, TcpSocket},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::feeds::Feeds;
pub use self::options::{ChainOptions, NodeOptions, StreamArchiving};
use crate::{
    api::{self, auth::AccessControl, control::Control, durable::Durable, rpc::Rpc},
    chain::SetupError,
    ingest::rpc::Caller,
    maintain::{MaintainError, archiving},
    store::{OpenError, Store, StoreError},
    streams::archive::{AttachError, StreamArchive},
};

/// The listen backlog, which is long enough for many clients to reconnect at once. The kernel may
/// cap it.
const BACKLOG: u32 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Maintain(#[from] MaintainError),
    #[error(transparent)]
    Streams(#[from] AttachError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{address} is already in use. Stop what listens there, or choose another with {flag}")]
    PortTaken { address: SocketAddr, flag: &'static str },
    #[error("cannot listen on {address} ({flag})")]
    Listen { address: SocketAddr, flag: &'static str, source: io::Error },
    #[error("cannot start the node")]
    Io(#[from] io::Error),
}

/// Where a node can be reached.
pub struct Addresses {
    pub scheme: &'static str,
    pub http: SocketAddr,
    pub grpc: SocketAddr,
    /// The chains that have a gRPC port of their own.
    pub own_ports: Vec<(String, SocketAddr)>,
}

/// A running node.
pub struct Node {
    pub addresses: Addresses,
    pub chain_names: Vec<String>,
    /// The chain that a request gets if it names none.
    pub default_chain: Option<String>,
    store: Arc<Store>,
    stream_archive: Option<Arc<StreamArchive>>,
    feeds: Feeds,
    /// The tasks that a shutdown waits for, which are the servers and the views.
    servers: TaskTracker,
    /// Background work that can be dropped at any moment.
    background_tasks: JoinSet<()>,
    /// This is cancelled when a shutdown begins.
    draining: CancellationToken,
    shutdown_timeout: Duration,
}

impl Node {
    /// Starts a node. Everything that can fail at start-up is tried before any source is read.
    pub async fn start(options: NodeOptions) -> Result<Self, StartError> {
        let store = Arc::new(Store::open_within(&options.data_dir, options.resources)?);
        let http = listen(options.http, "--http")?;
        let shared_port = listen(options.grpc, "--grpc")?;
        let mut addresses = Addresses {
            scheme: options.api.scheme(),
            http: http.local_addr()?,
            grpc: shared_port.local_addr()?,
            own_ports: Vec::new(),
        };
        let mut grpc = vec![(options.default_chain.clone(), shared_port)];
        for chain in &options.chains {
            if let Some(address) = chain.grpc {
                let name = &chain.settings.name;
                let port = listen(address, "the chain's grpc key")?;
                addresses.own_ports.push((name.to_string(), port.local_addr()?));
                grpc.push((Some(name.clone()), port));
            }
        }
        if let Some(folder) = store.folder() {
            folder.advertise(Some(format!(
                "{}://{}",
                addresses.scheme,
                reachable(addresses.http)
            )))?;
        }

        let mut chains = archiving::load(&store, options.archive.as_ref())?;
        let stream_archive = streams::attach(options.stream_archiving, &store, &chains).await?;
        let mut background_tasks = JoinSet::new();
        let (streams, subscriptions) = streams::start(&options, &store, &mut background_tasks)?;
        let access = AccessControl::load(store.clone(), options.auth.clone())?;
        let feeds = Feeds::start(&options, &mut chains, &mut background_tasks)?;
        let chain_names = chains.all().iter().map(|chain| chain.name().to_owned()).collect();

        let servers = TaskTracker::new();
        let draining = CancellationToken::new();
        let views = views::start(&options, &store, &chains, &servers, &draining)?;
        let sources = feeds.statuses.clone();
        let upstreams = upstreams(&options)?;
        let grpc_port = addresses.grpc.port();
        let jobs = feeds.jobs.clone();
        let parts = api::Parts {
            store: store.clone(),
            chains,
            sources,
            views,
            jobs,
            access,
            grpc_port,
            stream_archive: stream_archive.clone(),
        };
        let context = Arc::new(api::Context::new(parts, options.api, draining.clone()));
        let default_chain = options.default_chain.as_ref().map(|name| name.as_str());
        let default_chain = default_chain.or(context.implied_chain()).map(str::to_owned);
        let durable = Durable::new(context.clone(), streams, subscriptions, options.durable);
        let rpc = Rpc::new(context.clone(), options.jsonrpc, options.default_chain, upstreams);
        let http_service = api::http_service(context.clone(), durable, rpc);
        match Control::bind(&context) {
            Ok(control) => {
                drop(background_tasks.spawn(control.serve(http_service.clone(), context.clone())))
            }
            Err(error) => tracing::warn!("no control socket, so no backup while running: {error}"),
        }
        servers.spawn(api::serve(http, api::HTTP_POLICY, http_service, context.clone()));
        for (name, listener) in grpc {
            let service =
                api::grpc_service(context.clone(), name).await.map_err(io::Error::other)?;
            servers.spawn(api::serve(listener, api::GRPC_POLICY, service, context.clone()));
        }
        servers.close();

        let shutdown_timeout = options.shutdown_timeout;
        Ok(Self {
            addresses,
            chain_names,
            default_chain,
            store,
            stream_archive,
            feeds,
            servers,
            background_tasks,
            draining,
            shutdown_timeout,
        })
    }

    /// Shuts the node down. It stores what the sources have read and answers the open requests,
    /// until the shutdown timeout passes or `hurry` resolves. Stopping early loses nothing that was
    /// acknowledged.
    pub async fn stop(mut self, hurry: impl Future<Output = ()>) {
        let deadline = Instant::now() + self.shutdown_timeout;
        self.feeds.stop();
        self.draining.cancel();
        self.background_tasks.shutdown().await;
        let sources = self.feeds.sources;
        let sources = tokio::task::spawn_blocking(move || sources.iter().all(|s| s.wait(deadline)));
        let drained = async {
            let clients = tokio::time::timeout_at(deadline.into(), self.servers.wait()).await;
            if clients.is_err() {
                tracing::warn!("closing the connections that did not finish in time");
            }
            if !sources.await.unwrap_or(false) {
                tracing::warn!("a source did not finish in time");
            }
            if let Some(archive) = &self.stream_archive
                && tokio::time::timeout(self.shutdown_timeout, archive.close()).await.is_err()
            {
                tracing::warn!("the archive gets the last changes to streams at the next start");
            }
        };
        tokio::select! {
            () = drained => {}
            () = hurry => tracing::warn!("stopping at once"),
        }
        self.store.close();
    }
}

/// Returns the upstreams of each chain that has any for its JSON-RPC calls, by the chain's name.
fn upstreams(options: &NodeOptions) -> io::Result<HashMap<String, Caller>> {
    let chains = options.chains.iter().filter(|chain| !chain.proxied_to.is_empty());
    let entry = |chain: &ChainOptions| {
        let caller = Caller::new(&chain.proxied_to, &chain.remote).map_err(io::Error::other)?;
        Ok((chain.settings.name.to_string(), caller))
    };
    chains.map(entry).collect()
}

fn listen(address: SocketAddr, flag: &'static str) -> Result<TcpListener, StartError> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // A restart must not wait for the last run's connections to time out.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|source| match source.kind() {
        io::ErrorKind::AddrInUse => StartError::PortTaken { address, flag },
        _ => StartError::Listen { address, flag, source },
    })
}

/// Returns an address at which this machine can connect to a listener. A wildcard address becomes
/// the loopback address.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        let is_v4 = address.is_ipv4();
        address.set_ip(if is_v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}
