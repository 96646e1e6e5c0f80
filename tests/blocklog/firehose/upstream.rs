//! A server of blocks `m{number}` that behaves as firehose-core does: it answers only once it has a
//! block to send, raises a low start, and stays silent where it has nothing.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use prost_types::Any;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tonic::{
    Status,
    transport::{Server, server::TcpIncoming},
};

use super::{seal, unseal};
use crate::harness::evm::firehose::{
    BlockMetadata, ForkStep, Request, Response,
    stream_server::{Stream, StreamServer},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Silence,
    /// The stream ends with OK.
    End,
}

pub struct Behaviour {
    pub blocks: RangeInclusive<u64>,
    /// Without a live source, a negative start counts from 0, and only cursors show finality.
    pub is_live: bool,
    /// What a stream that reaches these numbers meets, and how many streams do.
    pub fault: Option<(RangeInclusive<u64>, Fault, AtomicU32)>,
}

impl Behaviour {
    pub fn live(blocks: RangeInclusive<u64>) -> Self {
        Self { blocks, is_live: true, fault: None }
    }

    pub fn files(blocks: RangeInclusive<u64>) -> Self {
        Self { is_live: false, ..Self::live(blocks) }
    }

    pub fn failing(self, numbers: RangeInclusive<u64>, fault: Fault, times: u32) -> Self {
        Self { fault: Some((numbers, fault, times.into())), ..self }
    }

    pub async fn serve(self) -> Upstream {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let (head, watched) = watch::channel(*self.blocks.end());
        let service = StreamServer::new(Service(Arc::new(self), watched));
        let serve =
            async { Server::builder().serve_with_incoming(service, incoming).await.unwrap() };
        Upstream { url, head, _task: AbortOnDropHandle::new(tokio::spawn(serve)) }
    }

    fn fault_at(&self, number: u64) -> Option<Fault> {
        let (_, fault, left) = self.fault.as_ref().filter(|(at, ..)| at.contains(&number))?;
        let take = left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
        take.ok().map(|_| *fault)
    }

    fn response(&self, num: u64) -> Response {
        let id = format!("m{num}");
        let first = *self.blocks.start();
        let text = match self.is_live {
            true => format!("c1:1:{num}:{id}:{first}:m{first}"),
            false => format!("c1:17:{num}:{id}:{num}:{id}"),
        };
        let type_url = "type.googleapis.com/test.Block".to_owned();
        let parent_num = num - 1;
        let parent_id = format!("m{}", num - 1);
        Response {
            block: Some(Any { type_url, value: id.clone().into() }),
            step: ForkStep::StepNew.into(),
            cursor: seal(&text),
            metadata: Some(BlockMetadata { num, id, parent_num, parent_id, ..Default::default() }),
        }
    }
}

pub struct Upstream {
    pub url: String,
    pub head: watch::Sender<u64>,
    _task: AbortOnDropHandle<()>,
}

struct Service(Arc<Behaviour>, watch::Receiver<u64>);

#[tonic::async_trait]
impl Stream for Service {
    type BlocksStream = BoxStream<'static, Result<Response, Status>>;

    async fn blocks(
        &self,
        request: tonic::Request<Request>,
    ) -> Result<tonic::Response<Self::BlocksStream>, Status> {
        let Self(behaviour, head) = self;
        let request = request.into_inner();
        let start = match u64::try_from(request.start_block_num) {
            _ if !request.cursor.is_empty() => {
                let text = unseal(&request.cursor).ok_or(Status::invalid_argument("bad cursor"))?;
                text.split(':').nth(2).unwrap().parse::<u64>().unwrap() + 1
            }
            Ok(start) => start,
            Err(_) if behaviour.is_live => {
                head.borrow().saturating_add_signed(request.start_block_num)
            }
            Err(_) => 0,
        };
        let start = start.max(*behaviour.blocks.start());
        let stop = Some(request.stop_block_num).filter(|stop| *stop > 0).unwrap_or(u64::MAX);
        if start > stop {
            return Err(Status::invalid_argument("start is after stop"));
        }
        // A client that looks for the first block drops its stream at some point after that block.
        let is_probe = !behaviour.is_live && request.start_block_num <= 0;
        let next = move |(number, behaviour, mut head): (
            u64,
            Arc<Behaviour>,
            watch::Receiver<u64>,
        )| async move {
            if number > stop {
                return None;
            }
            head.wait_for(|head| *head >= number).await.map(drop).ok()?;
            match if is_probe { None } else { behaviour.fault_at(number) } {
                Some(Fault::Silence) => std::future::pending().await,
                Some(Fault::End) => None,
                None => Some((Ok(behaviour.response(number)), (number + 1, behaviour, head))),
            }
        };
        let mut responses =
            stream::unfold((start, behaviour.clone(), head.clone()), next).fuse().boxed();
        let first = responses.next().await;
        Ok(tonic::Response::new(stream::iter(first).chain(responses).boxed()))
    }
}
