//! A socket in the data folder, through which the command line asks a running node for what no
//! network client may have. Whoever can open it could read the store anyway.

use std::{
    convert::Infallible,
    fs::{self, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    sync::Arc,
};

use axum::{Router, body::Body, extract::State, routing::post};
use futures_util::{StreamExt, stream};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{net::UnixListener, task::JoinSet};

use super::{ApiError, Context};
use crate::store::{ControlSocket, Folder, blocking};

pub const CHECKPOINT: &str = "/control/checkpoint";

pub struct Control {
    listener: UnixListener,
    socket: ControlSocket,
}

impl Control {
    /// The caller holds the folder's lock, so a socket that is there already is a dead node's.
    pub fn bind(context: &Context) -> io::Result<Self> {
        let socket = Folder::control_socket(context.store.path())?;
        let _ = fs::remove_file(&socket.path);
        let listener = UnixListener::bind(&socket.path)?;
        fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, socket })
    }

    /// Runs until it is dropped.
    pub async fn serve(self, context: Arc<Context>) {
        let router = Router::new().route(CHECKPOINT, post(checkpoint)).with_state(context);
        let (me, mut connections) = (rustix::process::geteuid().as_raw(), JoinSet::new());
        loop {
            let Ok((socket, _)) = self.listener.accept().await else {
                tokio::time::sleep(super::listen::ACCEPT_PAUSE).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            if socket.peer_cred().is_ok_and(|peer| [0, me].contains(&peer.uid())) {
                let service = TowerToHyperService::new(router.clone());
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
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
/// caller hangs up, so one that is killed leaves nothing behind.
async fn checkpoint(State(context): State<Arc<Context>>) -> Result<Body, ApiError> {
    let folder = blocking(move || context.store.checkpoint()).await?;
    let line = format!("{}\n", folder.path().file_name().unwrap_or_default().display());
    let body = stream::iter([line]).chain(stream::pending()).map(move |line| {
        let _kept = &folder;
        Ok::<_, Infallible>(line)
    });
    Ok(Body::from_stream(body))
}
