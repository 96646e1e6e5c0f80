//! Clients of the three frontends.

use prost::Message;
use prost_types::Any;
use serde_json::Value;
use tokio::time::timeout;
use tonic::{Status, Streaming};

use crate::{
    dna::channel,
    harness::{
        Node, PATIENCE,
        evm::{
            dna::{self, dna_stream_client::DnaStreamClient, stream_data_response::Message as Dna},
            eth,
            firehose::{self, stream_client::StreamClient},
            v2,
        },
    },
};

pub async fn next<M>(stream: &mut Streaming<M>) -> Result<Option<M>, Status> {
    timeout(PATIENCE, stream.message()).await.expect("no message came")
}

pub fn dna_request(filters: &[&v2::Filter]) -> dna::StreamDataRequest {
    let filter = filters.iter().map(|filter| filter.encode_to_vec().into()).collect();
    dna::StreamDataRequest { filter, ..Default::default() }
}

pub async fn dna(
    node: &Node,
    request: dna::StreamDataRequest,
) -> Result<Streaming<dna::StreamDataResponse>, Status> {
    let mut client =
        DnaStreamClient::new(channel(&node.grpc[0]).await).max_decoding_message_size(usize::MAX);
    Ok(client.stream_data(request).await?.into_inner())
}

/// What a filter gives up to the head. A second filter, which matches only there, marks the end.
pub async fn dna_blocks(node: &Node, filter: &v2::Filter) -> Vec<v2::Block> {
    let mut stream = dna(node, dna_request(&[filter, &v2::Filter::default()])).await.unwrap();
    let mut blocks = Vec::new();
    loop {
        let Some(Dna::Data(data)) = next(&mut stream).await.unwrap().unwrap().message else {
            panic!("expected data")
        };
        blocks.extend(
            (!data.data[0].is_empty()).then(|| v2::Block::decode(&data.data[0][..]).unwrap()),
        );
        if !data.data[1].is_empty() {
            return blocks;
        }
    }
}

pub fn any(name: &str, transform: impl Message) -> Any {
    let type_url = format!("type.googleapis.com/sf.ethereum.transform.v1.{name}");
    Any { type_url, value: transform.encode_to_vec() }
}

pub async fn firehose(
    node: &Node,
    request: firehose::Request,
) -> Result<Streaming<firehose::Response>, Status> {
    let mut client =
        StreamClient::new(channel(&node.grpc[0]).await).max_decoding_message_size(usize::MAX);
    Ok(client.blocks(request).await?.into_inner())
}

pub fn payload(response: &firehose::Response) -> eth::Block {
    eth::Block::decode(&response.block.as_ref().unwrap().value[..]).unwrap()
}

/// Every response of a request that has a stop.
pub async fn firehose_all(
    node: &Node,
    request: firehose::Request,
) -> Result<Vec<firehose::Response>, Status> {
    let mut stream = firehose(node, request).await?;
    let mut all = Vec::new();
    while let Some(response) = next(&mut stream).await? {
        all.push(response);
    }
    Ok(all)
}

pub struct Page {
    pub messages: Vec<Value>,
    pub next: String,
    pub is_immutable: bool,
}

/// The pages of a stream such as `finalized/logs?address=…`, from an offset to its tail.
pub async fn pages(node: &Node, stream: &str, offset: &str) -> Vec<Page> {
    let mut pages = Vec::new();
    let mut next = offset.to_owned();
    loop {
        let response = node.get(&format!("/v1/stream/chains/default/{stream}&offset={next}")).await;
        let status = response.status();
        let headers = response.headers().clone();
        assert_eq!(status, 200, "{}", response.text().await.unwrap());
        next = headers["stream-next-offset"].to_str().unwrap().to_owned();
        let is_immutable = headers["cache-control"].to_str().unwrap().contains("immutable");
        pages.push(Page {
            messages: response.json().await.unwrap(),
            next: next.clone(),
            is_immutable,
        });
        if headers.contains_key("stream-up-to-date") {
            return pages;
        }
    }
}

pub async fn logs(node: &Node, stream: &str) -> Vec<Value> {
    pages(node, stream, "-1").await.into_iter().flat_map(|page| page.messages).collect()
}

pub fn quantity(value: &Value) -> u64 {
    u64::from_str_radix(value.as_str().unwrap().strip_prefix("0x").unwrap(), 16).unwrap()
}
