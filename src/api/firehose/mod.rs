//! Firehose gRPC: `sf.firehose.v2` Stream, Fetch and EndpointInfo.

mod block;
mod fetch;
mod orphans;
mod request;
mod skipping;
mod start;
mod stream;

use tonic::{
    Request, Response, Status,
    codec::CompressionEncoding::{Gzip, Zstd},
    service::Routes,
};

use self::{
    pb::{endpoint_info_server, fetch_server, stream_server},
    request::StreamRequest,
    stream::Blocks,
};
use super::grpc::{
    CURSOR_WAIT, MAX_REQUEST_BYTES, Port, call, frames::Encoding, open_at, pump::pump,
};
use crate::{
    store::ReadPool,
    wire::{
        self,
        cursor::{Cursor, InvalidCursor},
        firehose as pb,
    },
};

pub const SERVICE_NAMES: [&str; 3] =
    [stream_server::SERVICE_NAME, fetch_server::SERVICE_NAME, endpoint_info_server::SERVICE_NAME];

pub(super) fn add_services(routes: Routes, port: &Port) -> Routes {
    // The generated servers have these methods in common, but no trait.
    macro_rules! configured {
        ($server:ty) => {
            <$server>::new(port.clone())
                .max_decoding_message_size(MAX_REQUEST_BYTES)
                .accept_compressed(Zstd)
                .accept_compressed(Gzip)
                .send_compressed(Zstd)
                .send_compressed(Gzip)
        };
    }
    routes
        .add_service(configured!(stream_server::StreamServer<Port>))
        .add_service(configured!(fetch_server::FetchServer<Port>))
        .add_service(configured!(endpoint_info_server::EndpointInfoServer<Port>))
}

#[tonic::async_trait]
impl stream_server::Stream for Port {
    type BlocksStream = call::Placeholder<pb::Response>;

    async fn blocks(
        &self,
        request: Request<pb::Request>,
    ) -> Result<Response<Self::BlocksStream>, Status> {
        let tells_finality = request.metadata().contains_key(wire::FINALITY_KEY);
        let orphans_from =
            request.metadata().get(wire::ORPHANS_KEY).and_then(|it| it.to_str().ok()?.parse().ok());
        let encoding = Encoding::accepted(request.metadata());
        let client_budget = call::client_budget(&self.context, &request);
        let chain = self.chain(&request)?;
        let request = request.into_inner();
        let cursor =
            (!request.cursor.is_empty()).then(|| Cursor::decode(&request.cursor)).transpose()?;
        let resumes_at = cursor.as_ref().map(Cursor::height);
        if let Some(number) = resumes_at {
            let mut changes = chain.subscribe();
            let reached = changes
                .wait_for(|state| state.meta.head().is_some_and(|head| head.number() >= number));
            let _ = tokio::time::timeout(CURSOR_WAIT, reached).await;
        }
        if tells_finality {
            // Until there is a block, nothing is known about the chain that could be passed on.
            let mut changes = chain.subscribe();
            let has_block = changes.wait_for(|state| state.meta.head().is_some());
            self.context.draining.run_until_cancelled(has_block).await;
        }
        let record = chain.state().record.clone();
        let head = chain.state().meta.head().map(|head| head.number());
        let start = start::first_number(&request, head.unwrap_or(0));
        let number = resumes_at.unwrap_or(start.saturating_sub(1));
        let asked = StreamRequest { request, cursor, tells_finality, orphans_from, encoding };
        let blocks = open_at(chain, Some(number), asked, Blocks::open).await?;
        let runs = pump(blocks, encoding, client_budget);
        let mut response =
            call::respond(&self.context, &self.context.firehose_streams, runs, encoding);
        let simulated = record.simulated.then_some(1);
        for (key, value) in [
            (wire::CHAIN_ID_KEY, record.chain_id),
            (wire::HEAD_KEY, head),
            (wire::SIMULATED_KEY, simulated),
        ] {
            if let Some(value) = value {
                response.metadata_mut().insert(key, value.into());
            }
        }
        Ok(response)
    }
}

#[tonic::async_trait]
impl fetch_server::Fetch for Port {
    async fn block(
        &self,
        request: Request<pb::SingleBlockRequest>,
    ) -> Result<Response<pb::SingleBlockResponse>, Status> {
        let chain = self.chain(&request)?;
        chain
            .read_pool_at(fetch::number(request.get_ref()))
            .run(move || fetch::block(&chain, request.into_inner()))
            .await
            .map(Response::new)
    }
}

#[tonic::async_trait]
impl endpoint_info_server::EndpointInfo for Port {
    async fn info(
        &self,
        request: Request<pb::InfoRequest>,
    ) -> Result<Response<pb::InfoResponse>, Status> {
        let chain = self.chain(&request)?;
        let read_pool = chain.read_pool_for_latest(1, ReadPool::Live);
        Ok(Response::new(read_pool.run(move || fetch::info(&chain)).await?))
    }
}

impl From<InvalidCursor> for Status {
    fn from(error: InvalidCursor) -> Self {
        Self::invalid_argument(format!("cursor: {error}. Start from a block number instead"))
    }
}
