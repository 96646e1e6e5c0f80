use tonic::{Code, codec::CompressionEncoding};

use super::{
    client::{self, any, firehose_all, payload},
    lines, node_with,
};
use crate::{
    dna::channel,
    harness::{
        Home, assert_has,
        evm::{
            self,
            firehose::{
                InfoRequest, Request, Response, SingleBlockRequest,
                endpoint_info_client::EndpointInfoClient,
                fetch_client::FetchClient,
                info_response::BlockIdEncoding,
                single_block_request::{BlockNumber, Cursor, Reference},
                stream_client::StreamClient,
            },
            transform::{CombinedFilter, HeaderOnly, LogFilter},
        },
        fire,
    },
};

fn range(start_block_num: i64, stop_block_num: u64) -> Request {
    Request { start_block_num, stop_block_num, ..Default::default() }
}

fn combined(address: &[u8], send_all_block_headers: bool) -> Vec<prost_types::Any> {
    let log_filters =
        vec![LogFilter { addresses: vec![address.to_vec().into()], event_signatures: Vec::new() }];
    vec![any(
        "CombinedFilter",
        CombinedFilter { log_filters, call_filters: Vec::new(), send_all_block_headers },
    )]
}

fn steps(responses: &[Response]) -> String {
    let step = |r: &Response| {
        format!("{}{}", ["?", "+", "-", "!"][r.step as usize], r.metadata.as_ref().unwrap().num)
    };
    responses.iter().map(step).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn the_requests_of_graph_node_work() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=34, [0, 0], 32));

    let request = Request { transforms: vec![any("HeaderOnly", HeaderOnly {})], ..range(-1, 0) };
    let latest =
        client::next(&mut client::firehose(&node, request).await.unwrap()).await.unwrap().unwrap();
    let block = payload(&latest);
    assert_eq!(
        (block.number, block.header.unwrap().hash, block.transaction_traces.len()),
        (33, evm::hash(0, 33), 0)
    );
    assert_eq!(latest.block.unwrap().type_url, "type.googleapis.com/sf.ethereum.type.v2.Block");

    let rare =
        |all, stop| Request { transforms: combined(&evm::address(1), all), ..range(9, stop) };
    let matched = firehose_all(&node, rare(false, 34)).await.unwrap();
    assert_eq!(steps(&matched), "+9 +10 +20 +30 +33 +34");
    assert_eq!(
        matched.iter().map(|r| payload(r).transaction_traces.len()).collect::<Vec<_>>(),
        [0, 1, 1, 1, 0, 0]
    );
    for (request, expected) in [
        (rare(false, 17), "+9 +10 +17"),
        (rare(true, 12), "+9 +10 +11 +12"),
        (range(7, 7), "+7"),
        (range(0, 2), "+1 +2"),
        (range(-100, 1), "+1"),
        (Request { final_blocks_only: true, ..range(31, 32) }, "!31 !32"),
        (Request { cursor: matched[1].cursor.clone(), ..range(1, 10) }, ""),
    ] {
        assert_eq!(steps(&firehose_all(&node, request).await.unwrap()), expected);
    }
}

#[tokio::test]
async fn cursors_outlive_a_reorg_and_work_on_another_node() {
    let homes = [Home::new(), Home::new()];
    let mut node = node_with(&homes[0], &lines(1..=5, [0, 0], 0));
    let orphan = firehose_all(&node, range(5, 5)).await.unwrap().remove(0);
    let mut future = client::firehose(&node, range(6, 6)).await.unwrap();
    node.feed(lines(4..=6, [1, 0], 0));
    assert_eq!(steps(&[client::next(&mut future).await.unwrap().unwrap()]), "+6");

    let from = |response: &Response| Request { cursor: response.cursor.clone(), ..range(0, 6) };
    let resumed = firehose_all(&node, from(&orphan)).await.unwrap();
    assert_eq!((steps(&resumed).as_str(), &resumed[0].block), ("-5 -4 +4 +5 +6", &orphan.block));
    assert_eq!(steps(&firehose_all(&node, from(&resumed[0])).await.unwrap()), "-4 +4 +5 +6");
    let error = firehose_all(&node, Request { final_blocks_only: true, ..from(&orphan) })
        .await
        .unwrap_err();
    assert_has(error.message(), &["block 5", "orphaned"]);

    // This node saw the start of the same fork, but not its end.
    let other = node_with(&homes[1], &(lines(1..=4, [0, 0], 0) + &lines(4..=5, [1, 0], 0)));
    let request = Request { stop_block_num: 5, ..from(&resumed[1]) };
    assert_eq!(firehose_all(&other, request).await.unwrap(), resumed[2..4]);
    assert_eq!(
        firehose_all(&other, from(&resumed[4])).await.unwrap_err().code(),
        Code::Unavailable
    );

    let mut fetch = FetchClient::new(channel(&node.grpc[0]).await);
    let by = |reference| SingleBlockRequest { reference: Some(reference), transforms: Vec::new() };
    let found = fetch.block(by(Reference::Cursor(Cursor { cursor: orphan.cursor }))).await.unwrap();
    assert_eq!(found.into_inner().block, orphan.block);
    for num in [0, 7, u64::MAX] {
        let error = fetch.block(by(Reference::BlockNumber(BlockNumber { num }))).await.unwrap_err();
        assert_eq!(error.code(), Code::NotFound);
    }
}

#[tokio::test]
async fn any_chain_is_served_compressed_and_only_evm_chains_are_transformed() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(3..=4, 0));
    node.wait_for("/head/number", 4).await;
    for (encoding, name) in
        [(CompressionEncoding::Gzip, "gzip"), (CompressionEncoding::Zstd, "zstd")]
    {
        let mut client = StreamClient::new(channel(&node.grpc[0]).await)
            .accept_compressed(encoding)
            .send_compressed(encoding);
        let response = client.blocks(range(4, 4)).await.unwrap();
        assert_eq!(response.metadata().get("grpc-encoding").unwrap(), name);
        assert_eq!(
            client::next(&mut response.into_inner()).await.unwrap().unwrap().block.unwrap().value,
            b"m4"
        );
    }
    let info = EndpointInfoClient::new(channel(&node.grpc[0]).await)
        .info(InfoRequest {})
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        (
            info.first_streamable_block_num,
            info.first_streamable_block_id.as_str(),
            info.block_features.len()
        ),
        (3, "m3", 0)
    );

    let request = Request { transforms: vec![any("HeaderOnly", HeaderOnly {})], ..range(3, 3) };
    assert_has(
        firehose_all(&node, request).await.unwrap_err().message(),
        &["transforms: filters work only"],
    );
    assert_eq!(node.get("/v1/stream/chains/default/accepted/logs").await.status(), 400);
}

#[tokio::test]
async fn info_describes_an_evm_chain_and_a_bad_request_names_its_field() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=3, [0, 0], 0));
    let info = EndpointInfoClient::new(channel(&node.grpc[0]).await)
        .info(InfoRequest {})
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        (info.block_id_encoding(), info.block_features),
        (BlockIdEncoding::Hex, vec!["extended".to_owned()])
    );

    let with = |transforms| Request { transforms, ..range(1, 1) };
    for (request, text) in [
        (range(3, 2), "start_block_num"),
        (Request { cursor: "nonsense".into(), ..range(0, 0) }, "cursor: "),
        (with(combined(b"short", false)), "transforms[0].log_filters[0].addresses[0]"),
        (with(vec![any("Other", HeaderOnly {})]), "transforms[0].type_url"),
    ] {
        let error = firehose_all(&node, request).await.unwrap_err();
        assert_eq!(error.code(), Code::InvalidArgument);
        assert_has(error.message(), &[text]);
    }
}
