//! Apibara DNA v1alpha2.

mod call;
mod cursor;
mod subscription;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tonic::{Request, Response, Status, Streaming};

use self::{call::Call, pb::stream_server::StreamServer};
use super::grpc::Port;

#[allow(missing_docs, dead_code, clippy::all)]
mod pb {
    tonic::include_proto!("apibara.node.v1alpha2");
}

pub use pb::stream_server::SERVICE_NAME;

type Responses = BoxStream<'static, Result<pb::StreamDataResponse, Status>>;

pub(super) fn service(port: Port) -> StreamServer<Port> {
    StreamServer::new(port)
}

#[tonic::async_trait]
impl pb::stream_server::Stream for Port {
    type StreamDataStream = Responses;
    type StreamDataImmutableStream = Responses;

    async fn stream_data(
        &self,
        request: Request<Streaming<pb::StreamDataRequest>>,
    ) -> Result<Response<Responses>, Status> {
        let chain = self.chain(request.metadata())?;
        Ok(Response::new(Call::start(&self.context, chain, request.into_inner().boxed())))
    }

    async fn stream_data_immutable(
        &self,
        request: Request<pb::StreamDataRequest>,
    ) -> Result<Response<Responses>, Status> {
        let chain = self.chain(request.metadata())?;
        let requests = stream::iter([Ok(request.into_inner())]).boxed();
        Ok(Response::new(Call::start(&self.context, chain, requests)))
    }

    async fn status(
        &self,
        request: Request<pb::StatusRequest>,
    ) -> Result<Response<pb::StatusResponse>, Status> {
        let state = self.chain(request.metadata())?.state();
        let head = state.tip.head().map(|head| cursor::encode(&head.id));
        Ok(Response::new(pb::StatusResponse { current_head: head.clone(), last_ingested: head }))
    }
}
