//! Serves DNA v2, in which each stream has one request.

mod subscription;

use std::{ops::RangeInclusive, time::Duration};

use tonic::{Request, Response, Status};

use self::{
    pb::{
        Cursor, StreamDataResponse, dna_stream_server::DnaStreamServer,
        stream_data_response::Message,
    },
    subscription::Subscription,
};
use super::cursor;
use crate::{
    api::grpc::{MAX_REQUEST_BYTES, Port, call, frames::Encoding, open_at, pump::pump},
    block::BlockRef,
};

#[allow(missing_docs, dead_code, clippy::all)]
mod pb {
    include!(concat!(env!("OUT_DIR"), "/served/dna.v2.stream.rs"));
}

pub use pb::dna_stream_server::SERVICE_NAME;

const HEARTBEATS: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_secs(60);

pub(in crate::api) fn service(port: Port) -> DnaStreamServer<Port> {
    DnaStreamServer::new(port).max_decoding_message_size(MAX_REQUEST_BYTES)
}

impl From<&BlockRef> for Cursor {
    fn from(position: &BlockRef) -> Self {
        Self { order_key: position.number, unique_key: cursor::key(position) }
    }
}

#[tonic::async_trait]
impl pb::dna_stream_server::DnaStream for Port {
    type StreamDataStream = call::Placeholder<StreamDataResponse>;

    /// No heartbeat opens the stream, because the JavaScript factory mode needs Data to come first.
    async fn stream_data(
        &self,
        request: Request<pb::StreamDataRequest>,
    ) -> Result<Response<Self::StreamDataStream>, Status> {
        let chain = self.chain(&request)?;
        let context = &self.context;
        let client_budget = call::client_budget(context, &request);
        let request = request.into_inner();
        let silence = match request.heartbeat_interval.map(Duration::try_from) {
            None => context.options.heartbeat,
            Some(Ok(interval)) if HEARTBEATS.contains(&interval) => interval,
            Some(_) => {
                return Err(Status::invalid_argument(
                    "heartbeat_interval: it must be from 10 to 60 seconds",
                ));
            }
        };
        let number = request.starting_cursor.as_ref().map(|start| start.order_key);
        let subscription = open_at(chain, number, request, Subscription::open).await?;
        let heartbeat = StreamDataResponse { message: Some(Message::Heartbeat(pb::Heartbeat {})) };
        let runs = call::with_heartbeats(
            pump(subscription, Encoding::Identity, client_budget),
            silence,
            &heartbeat,
        );
        Ok(call::respond(context, &context.dna_streams, runs, Encoding::Identity))
    }

    async fn status(
        &self,
        request: Request<pb::StatusRequest>,
    ) -> Result<Response<pb::StatusResponse>, Status> {
        let meta = &self.chain(&request)?.state().meta;
        let head = meta.head().map(|head| Cursor::from(&head.id));
        Ok(Response::new(pb::StatusResponse {
            current_head: head.clone(),
            last_ingested: head,
            finalized: meta.finalized().map(Cursor::from),
            starting: meta.first().map(|first| Cursor::from(&first.id)),
        }))
    }
}
