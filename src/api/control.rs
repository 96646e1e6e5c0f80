//! A socket in the data folder, through which the command line asks a running node for what no
//! network client may have. Whoever can open it could read the store anyway.

use std::{
    convert::Infallible,
    fs::{self, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    sync::Arc,
};

use axum::{Json, Router, body::Body, extract::State, http::Request, routing::post};
use futures_util::{FutureExt, StreamExt, stream};
use hyper::{
    body::Incoming,
    service::{Service, service_fn},
};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};
use tokio::{net::UnixListener, task::JoinSet};

use super::{
    ApiError, Context,
    auth::{KeyError, KeyInfo, Keys},
    listen::{ACCEPT_PAUSE, Handler, serve_connection},
};
use crate::{
    maintain::{compact, jobs},
    store::{
        ControlSocket, Folder, blocking,
        kv::{KeyLimits, Scope},
    },
};

const ROOT: &str = "/control/";
pub const CHECKPOINT: &str = "/control/checkpoint";
pub const KEYS: &str = "/control/keys";
/// It takes a chain's name and [`compact::Options`], and answers with lines of [`Compaction`].
pub const COMPACT: &str = "/control/compact";
/// It takes a command's process id, and its [`jobs::Report`] unless it has ended.
pub const REPORT: &str = "/control/report";

#[derive(Debug, Serialize, Deserialize)]
pub enum Compaction {
    /// How many blocks are done, and how many there are.
    Working([u64; 2]),
    Done(compact::Summary),
    Failed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum KeyCommand {
    Create {
        name: String,
        scope: Scope,
    },
    /// This is a command of its own, so that an older node refuses it and does not drop the limits.
    CreateLimited {
        name: String,
        scope: Scope,
        limits: KeyLimits,
    },
    List,
    Revoke {
        id: String,
    },
}

impl KeyCommand {
    /// Runs the command, and returns the keys that it made, listed or revoked. It blocks the
    /// thread.
    pub fn run(self, keys: &Keys) -> Result<Vec<KeyInfo>, KeyError> {
        Ok(match self {
            Self::Create { name, scope } => vec![keys.create(name, scope, KeyLimits::default())?],
            Self::CreateLimited { name, scope, limits } => vec![keys.create(name, scope, limits)?],
            Self::List => keys.list(),
            Self::Revoke { id } => vec![keys.revoke(&id)?],
        })
    }
}

pub struct Control {
    listener: UnixListener,
    socket: ControlSocket,
}

impl Control {
    /// Creates the socket. This process holds the folder's lock, so a socket that is there already
    /// was left by a dead node.
    pub fn bind(context: &Context) -> io::Result<Self> {
        let socket = Folder::control_socket(context.store.path())?;
        let _ = fs::remove_file(&socket.path);
        let listener = UnixListener::bind(&socket.path)?;
        fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, socket })
    }

    /// Serves the control routes until the future is dropped. Any other request goes to `http`,
    /// without access control.
    pub async fn serve(self, http: impl Handler, context: Arc<Context>) {
        let router = Router::new()
            .route(CHECKPOINT, post(checkpoint))
            .route(KEYS, post(keys))
            .route(COMPACT, post(compact))
            .route(REPORT, post(report));
        let own = TowerToHyperService::new(router.with_state(context.clone()));

        let handler = service_fn(move |request: Request<Incoming>| {
            match request.uri().path().starts_with(ROOT) {
                true => own.call(request).left_future(),
                false => http.call(request).right_future(),
            }
        });
        let me = rustix::process::geteuid().as_raw();
        let mut connections = JoinSet::new();
        loop {
            let Ok((socket, _)) = self.listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            if socket.peer_cred().is_ok_and(|peer| [0, me].contains(&peer.uid())) {
                let handler = handler.clone();
                let context = context.clone();
                connections.spawn(async move {
                    serve_connection(socket, handler, Arc::default(), &context).await
                });
            }
        }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.socket.path);
    }
}

/// Answers with a line that names a checkpoint in the data folder. The checkpoint lasts until the
/// client hangs up, so a client that is killed leaves nothing behind.
async fn checkpoint(State(context): State<Arc<Context>>) -> Result<Body, ApiError> {
    let folder = blocking(move || context.store.checkpoint()).await?;
    let line = format!("{}\n", folder.path.file_name().unwrap_or_default().display());
    let body = stream::iter([line]).chain(stream::pending()).map(move |line| {
        let _kept = &folder;
        Ok::<_, Infallible>(line)
    });
    Ok(Body::from_stream(body))
}

/// Compacts a chain for as long as the client stays connected.
async fn compact(
    State(context): State<Arc<Context>>,
    Json((name, options)): Json<(String, compact::Options)>,
) -> Result<Body, ApiError> {
    let chain =
        context.chains.named(&name).ok_or_else(|| ApiError::not_found("there is no such chain"))?;
    let lines = stream::unfold(Some(context.jobs.compact(chain.clone(), options)), async |job| {
        let mut job = job?;
        let (line, job) = match tokio::time::timeout(jobs::REPORT_PERIOD, &mut job).await {
            Err(_) => (Compaction::Working(job.progress.counts()), Some(job)),
            Ok(Ok(summary)) => (Compaction::Done(summary), None),
            Ok(Err(error)) => (Compaction::Failed(error.to_string()), None),
        };
        Some((serde_json::to_string(&line).map(|line| line + "\n"), job))
    });
    Ok(Body::from_stream(lines))
}

async fn report(
    State(context): State<Arc<Context>>,
    Json((process, report)): Json<(u32, Option<jobs::Report>)>,
) {
    context.jobs.note(process, report);
}

async fn keys(
    State(context): State<Arc<Context>>,
    Json(command): Json<KeyCommand>,
) -> Result<Json<Vec<KeyInfo>>, ApiError> {
    match blocking(move || command.run(&context.access.keys)).await {
        Ok(keys) => Ok(Json(keys)),
        Err(KeyError::Store(error)) => Err(error.into()),
        Err(error) => Err(ApiError::bad_request(error.to_string())),
    }
}
