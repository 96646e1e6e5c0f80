//! One streaming call: its requests, heartbeats and end.
//!
//! A message is made only when the transport asks for one, so a slow client costs one message.

use std::{sync::Arc, time::Duration};

use futures_util::{
    FutureExt, StreamExt,
    stream::{self, BoxStream, Fuse},
};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{
    Responses,
    pb::{Heartbeat, StreamDataRequest, StreamDataResponse, stream_data_response::Message},
    subscription::Subscription,
};
use crate::{
    api::{Context, context::Counted},
    chain::Chain,
    store::blocking,
};

type Requests = BoxStream<'static, Result<StreamDataRequest, Status>>;

pub struct Call {
    chain: Arc<Chain>,
    /// When these end, the call goes on with the last one.
    requests: Fuse<Requests>,
    subscription: Option<Subscription>,
    heartbeat: Duration,
    draining: CancellationToken,
    _counted: Counted,
}

impl Call {
    /// The call's responses. They start with a heartbeat, and end only with an error.
    pub fn start(context: &Context, chain: Arc<Chain>, requests: Requests) -> Responses {
        let call = Self {
            chain,
            requests: requests.fuse(),
            subscription: None,
            heartbeat: context.options.heartbeat,
            draining: context.draining.clone(),
            _counted: Counted::new(&context.dna_streams),
        };
        let responses = stream::try_unfold(call, |mut call| async move {
            call.next().await.map(|response| Some((response, call)))
        });
        stream::iter([Ok(heartbeat())]).chain(responses).boxed()
    }

    async fn next(&mut self) -> Result<StreamDataResponse, Status> {
        let silent_until = Instant::now() + self.heartbeat;
        loop {
            if self.draining.is_cancelled() {
                return Err(Status::unavailable(
                    "the node is stopping. Resume from your last cursor",
                ));
            }
            if let Some(Some(request)) = self.requests.next().now_or_never() {
                self.subscribe(request?).await?;
                continue;
            }
            if let Some(mut subscription) = self.subscription.take() {
                let (response, subscription) =
                    blocking(move || Ok::<_, Status>((subscription.next()?, subscription))).await?;
                self.subscription = Some(subscription);
                if let Some(response) = response {
                    return Ok(response);
                }
            }

            let changed = async {
                match &mut self.subscription {
                    Some(subscription) => subscription.changed().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                Some(request) = self.requests.next() => self.subscribe(request?).await?,
                () = changed => {}
                () = self.draining.cancelled() => {}
                () = sleep_until(silent_until) => return Ok(heartbeat()),
            }
        }
    }

    async fn subscribe(&mut self, request: StreamDataRequest) -> Result<(), Status> {
        let chain = self.chain.clone();
        self.subscription = Some(blocking(move || Subscription::open(chain, &request)).await?);
        Ok(())
    }
}

/// Its stream id is always 0: the Python runner takes a heartbeat with any other for data.
fn heartbeat() -> StreamDataResponse {
    StreamDataResponse { stream_id: 0, message: Some(Message::Heartbeat(Heartbeat {})) }
}
