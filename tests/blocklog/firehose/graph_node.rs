//! A client that does what graph-node does with a Firehose provider, as far as the provider can tell.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use prost::Message;
use tonic::{Status, Streaming, codec::CompressionEncoding::Gzip, transport::Channel};

use super::{logs_of, range};
use crate::{
    filters::client::{any, next, payload},
    harness::evm::{
        eth,
        firehose::{
            ForkStep, InfoRequest, Request, Response, SingleBlockRequest,
            endpoint_info_client::EndpointInfoClient,
            fetch_client::FetchClient,
            info_response::BlockIdEncoding,
            single_block_request::{Cursor, Reference},
            stream_client::StreamClient,
        },
        transform::HeaderOnly,
    },
};

const MAX_MESSAGE_BYTES: usize = 25 << 20;
/// How far back it goes when a stream does not continue its chain.
const REWIND_BLOCKS: u64 = 200;
/// graph-node would go on for ever.
const MAX_STREAMS: u32 = 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pointer {
    pub number: u64,
    pub hash: Bytes,
}

impl Pointer {
    fn of(block: &eth::Block) -> Self {
        Self { number: block.number, hash: block.hash.clone() }
    }

    fn parent_of(block: &eth::Block) -> Self {
        Self { number: block.number - 1, hash: block.header.as_ref().unwrap().parent_hash.clone() }
    }
}

/// One connection, which all subgraphs share.
#[derive(Clone)]
pub struct Provider {
    channel: Channel,
    /// graph-node takes gzip, which is too slow for large blocks in a debug build.
    pub takes_gzip: bool,
}

impl Provider {
    /// A stream's window is small, so that a test soon fills it.
    pub async fn connect(address: &str) -> Self {
        let endpoint = Channel::from_shared(format!("http://{address}"))
            .unwrap()
            .initial_connection_window_size(i32::MAX as u32)
            .initial_stream_window_size(64 << 10)
            .timeout(Duration::from_secs(120));
        Self { channel: endpoint.connect().await.unwrap(), takes_gzip: true }
    }

    /// The hash that it takes for the genesis block's, or why it refuses the provider.
    pub async fn check(&self, needs_extended: bool) -> Result<String, &'static str> {
        let info = EndpointInfoClient::new(self.channel.clone()).info(InfoRequest {}).await;
        let info = info.unwrap().into_inner();
        if info.chain_name.is_empty()
            || info.block_id_encoding() == BlockIdEncoding::Unset
            || info.block_features.iter().any(String::is_empty)
        {
            return Err("the info is not valid");
        }
        if needs_extended && !info.block_features.iter().any(|feature| feature == "extended") {
            return Err("the blocks are not extended");
        }
        Ok(info.first_streamable_block_id)
    }

    pub async fn stream(&self, request: Request) -> Result<Streaming<Response>, Status> {
        let mut client =
            StreamClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        if self.takes_gzip {
            client = client.accept_compressed(Gzip).send_compressed(Gzip);
        }
        Ok(client.blocks(request).await?.into_inner())
    }

    async fn block(&self, number: u64) -> Result<Pointer, Status> {
        let response = next(&mut self.stream(range(number as i64, number)).await?).await?;
        Ok(Pointer::of(&payload(&response.expect("a range gave no block and no error"))))
    }

    /// The whole block, which a new data source needs.
    pub async fn refetch(&self, cursor: &str) -> eth::Block {
        let reference = Some(Reference::Cursor(Cursor { cursor: cursor.to_owned() }));
        let request = SingleBlockRequest { reference, transforms: Vec::new() };
        let found =
            FetchClient::new(self.channel.clone()).block(request).await.unwrap().into_inner();
        eth::Block::decode(&found.block.unwrap().value[..]).unwrap()
    }

    /// Follows headers from a stored cursor, or else from the head, and returns the next cursor.
    pub async fn track_head(&self, cursor: String, until: &Pointer) -> String {
        let transforms = vec![any("HeaderOnly", HeaderOnly {})];
        let mut stream = self.stream(Request { cursor, transforms, ..range(-1, 0) }).await.unwrap();
        loop {
            let response = next(&mut stream).await.unwrap().unwrap();
            if response.step() == ForkStep::StepNew && Pointer::of(&payload(&response)) == *until {
                return response.cursor;
            }
        }
    }
}

/// What graph-node keeps in its database for a subgraph on one contract's logs.
pub struct Subgraph {
    contract: u64,
    start_block: u64,
    pub pointer: Pointer,
    /// No error clears it.
    pub cursor: String,
    /// The number and hash of each block that had a match.
    pub data: BTreeSet<(u64, Bytes)>,
    /// How often the continuity check has failed.
    pub rewinds: u32,
    /// The errors that ended its streams.
    pub errors: Vec<Status>,
}

impl Subgraph {
    pub async fn deploy(
        provider: &Provider,
        contract: u64,
        start_block: u64,
    ) -> Result<Self, Status> {
        let pointer = provider.block(start_block - 1).await?;
        let (cursor, data, rewinds, errors) = Default::default();
        Ok(Self { contract, start_block, pointer, cursor, data, rewinds, errors })
    }

    pub async fn open(&self, provider: &Provider) -> Streaming<Response> {
        let cursor = self.cursor.clone();
        let transforms = logs_of(self.contract);
        let request = Request { cursor, transforms, ..range(self.pointer.number as i64 + 1, 0) };
        provider.stream(request).await.unwrap()
    }

    pub async fn index(&mut self, provider: &Provider, until: &Pointer) {
        let stream = self.open(provider).await;
        self.index_from(stream, provider, until).await;
    }

    pub async fn index_from(
        &mut self,
        mut stream: Streaming<Response>,
        provider: &Provider,
        until: &Pointer,
    ) {
        for _ in 0..MAX_STREAMS {
            match self.read(&mut stream, provider, until).await {
                Ok(()) if self.pointer == *until => return,
                Ok(()) => {}
                Err(error) => self.errors.push(error),
            }
            stream = self.open(provider).await;
        }
        panic!(
            "it is stuck at {:?} after {} rewinds: {:?}",
            self.pointer, self.rewinds, self.errors
        );
    }

    /// Reads until it has arrived, or must open another stream.
    async fn read(
        &mut self,
        stream: &mut Streaming<Response>,
        provider: &Provider,
        until: &Pointer,
    ) -> Result<(), Status> {
        let mut must_check = self.cursor.is_empty() && self.pointer.number >= self.start_block;
        while self.pointer != *until {
            let response = next(stream).await?.expect("a stream with no stop ended");
            let block = payload(&response);
            match response.step() {
                ForkStep::StepUndo => self.revert(Pointer::parent_of(&block)),
                ForkStep::StepNew if must_check && Pointer::parent_of(&block) != self.pointer => {
                    let target =
                        block.number.saturating_sub(REWIND_BLOCKS).max(self.start_block - 1);
                    self.rewinds += 1;
                    self.revert(provider.block(target).await?);
                    return Ok(());
                }
                ForkStep::StepNew => {
                    assert!(
                        block.number > self.pointer.number,
                        "block {} came again",
                        block.number
                    );
                    self.pointer = Pointer::of(&block);
                    if !block.transaction_traces.is_empty() {
                        self.data.insert((block.number, block.hash));
                    }
                }
                step => panic!("graph-node panics on {step:?}"),
            }
            must_check = false;
            self.cursor = response.cursor;
        }
        Ok(())
    }

    fn revert(&mut self, to: Pointer) {
        self.data.retain(|(number, _)| *number <= to.number);
        self.pointer = to;
    }
}
