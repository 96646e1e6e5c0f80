//! Serves DNA v1alpha2, in which a client may replace its request on an open stream.

mod subscription;

use std::sync::Arc;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tonic::{Request, Response, Status, Streaming};

use self::{
    pb::{
        Cursor, StreamDataRequest, StreamDataResponse, stream_data_response::Message,
        stream_server::StreamServer,
    },
    subscription::Subscription,
};
use super::cursor;
use crate::{
    api::{
        grpc::{MAX_REQUEST_BYTES, Port, call, frames::Encoding, open_at, pump::pump},
        send_budget::ClientBudget,
    },
    block::BlockRef,
    chain::Chain,
};

#[allow(missing_docs, dead_code, clippy::all)]
mod pb {
    include!(concat!(env!("OUT_DIR"), "/served/apibara.node.v1alpha2.rs"));
}

pub use pb::stream_server::SERVICE_NAME;

type Responses = call::Placeholder<StreamDataResponse>;

/// A heartbeat's stream id is always 0, because the Python runner takes one with any other id for
/// data.
const HEARTBEAT: StreamDataResponse =
    StreamDataResponse { stream_id: 0, message: Some(Message::Heartbeat(pb::Heartbeat {})) };

pub(in crate::api) fn service(port: Port) -> StreamServer<Port> {
    StreamServer::new(port).max_decoding_message_size(MAX_REQUEST_BYTES)
}

impl From<&BlockRef> for Cursor {
    fn from(position: &BlockRef) -> Self {
        Self { order_key: position.number, unique_key: cursor::key(position) }
    }
}

/// Answers a stream of requests. The responses start with a heartbeat, and end only with an error.
/// Each request replaces the one before it, and the last one stays in force when the client stops
/// sending.
fn respond(
    port: &Port,
    chain: Arc<Chain>,
    client_budget: ClientBudget,
    requests: BoxStream<'static, Result<StreamDataRequest, Status>>,
) -> Response<Responses> {
    let state = (chain, client_budget, requests.fuse(), stream::pending().boxed());
    let data = stream::try_unfold(
        state,
        |(chain, client_budget, mut requests, mut current)| async move {
            loop {
                tokio::select! {
                    biased;
                    Some(request) = requests.next() => {
                        let chain = chain.clone();
                        let request = request?;
                        let number = request.starting_cursor.as_ref().map(|start| start.order_key);
                        let subscription = open_at(chain, number, request, Subscription::open).await?;
                        current = pump(subscription, Encoding::Identity, client_budget.clone());
                    }
                    run = current.next() => {
                        return Ok(run.transpose()?.map(|run| (run, (chain, client_budget, requests, current))));
                    }
                }
            }
        },
    );
    let context = &port.context;
    let runs = call::with_heartbeats(data.boxed(), context.options.heartbeat, &HEARTBEAT);
    let runs = stream::iter([call::run_of(&HEARTBEAT)]).chain(runs).boxed();
    call::respond(context, &context.dna_streams, runs, Encoding::Identity)
}

#[tonic::async_trait]
impl pb::stream_server::Stream for Port {
    type StreamDataStream = Responses;
    type StreamDataImmutableStream = Responses;

    async fn stream_data(
        &self,
        request: Request<Streaming<StreamDataRequest>>,
    ) -> Result<Response<Responses>, Status> {
        let chain = self.chain(&request)?;
        let client_budget = call::client_budget(&self.context, &request);
        Ok(respond(self, chain, client_budget, request.into_inner().boxed()))
    }

    async fn stream_data_immutable(
        &self,
        request: Request<StreamDataRequest>,
    ) -> Result<Response<Responses>, Status> {
        let chain = self.chain(&request)?;
        let client_budget = call::client_budget(&self.context, &request);
        Ok(respond(self, chain, client_budget, stream::iter([Ok(request.into_inner())]).boxed()))
    }

    async fn status(
        &self,
        request: Request<pb::StatusRequest>,
    ) -> Result<Response<pb::StatusResponse>, Status> {
        let state = self.chain(&request)?.state();
        let head = state.meta.head().map(|head| Cursor::from(&head.id));
        Ok(Response::new(pb::StatusResponse { current_head: head.clone(), last_ingested: head }))
    }
}
