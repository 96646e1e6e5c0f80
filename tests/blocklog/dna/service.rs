use futures_util::stream;
use tonic::{Code, Request};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use super::{
    Client,
    client::{channel, connect},
    cursor, node_with,
    pb::{self, stream_client::StreamClient},
};
use crate::harness::{Home, assert_has, fire};

const SERVICE: &str = "apibara.node.v1alpha2.Stream";

async fn head(address: &str, chain: Option<&str>) -> Result<Option<pb::Cursor>, tonic::Status> {
    let mut request = Request::new(pb::StatusRequest {});
    request.metadata_mut().insert("authorization", "Bearer undefined".parse().unwrap());
    if let Some(chain) = chain {
        request.metadata_mut().insert("x-chain", chain.parse().unwrap());
    }
    let status = StreamClient::new(channel(address).await).status(request).await?.into_inner();
    assert_eq!(status.current_head, status.last_ingested);
    Ok(status.current_head)
}

#[tokio::test]
async fn a_client_may_connect_before_the_first_block() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    assert_eq!(head(&node.grpc[0], None).await.unwrap(), None);
    let mut client = Client::follow(&node).await;
    node.feed(fire::INIT.to_owned() + &fire::main(7..=7, 0));
    assert_eq!(client.take(1).await, ["accepted ..7:m7 [m7]"]);
    assert_eq!(head(&node.grpc[0], None).await.unwrap(), cursor(7, "m7"));
}

#[tokio::test]
async fn a_chain_is_picked_by_metadata_or_by_its_own_port() {
    let home = Home::new();
    home.write("one", fire::INIT.to_owned() + &fire::main(1..=1, 0));
    home.write("two", fire::INIT.to_owned() + &fire::main(1..=2, 0));
    home.run("backfill --chain one --chain-id 10 one");
    home.write(
        "blocklog.toml",
        r#"
        [[chains]]
        name = "two"
        grpc = "127.0.0.1:0"
        command = ["sh", "-c", "cat two; exec sleep 600"]"#,
    );
    let node = home.serve("--config blocklog.toml");
    node.wait_for_chain(1, "/head/number", 2).await;

    let shared = &node.grpc[0];
    let own = &node.grpc[1];
    assert_eq!(head(shared, Some("one")).await.unwrap(), cursor(1, "m1"));
    assert_eq!(head(shared, Some("10")).await.unwrap(), cursor(1, "m1"));
    assert_eq!(head(shared, Some("two")).await.unwrap(), cursor(2, "m2"));
    assert_eq!(head(own, None).await.unwrap(), cursor(2, "m2"));
    assert_has(head(shared, None).await.unwrap_err().message(), &["x-chain", "one, two"]);
    assert_eq!(head(shared, Some("three")).await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn reflection_describes_the_service() {
    let home = Home::new();
    let node = home.serve("");
    let requests = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol(SERVICE.into()),
    ]
    .map(|request| ServerReflectionRequest { host: String::new(), message_request: Some(request) });
    let mut client = ServerReflectionClient::new(channel(&node.grpc[0]).await);
    let mut answers =
        client.server_reflection_info(stream::iter(requests)).await.unwrap().into_inner();
    let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();

    assert_has(format!("{:?}", next().await), &[SERVICE, "grpc.health.v1.Health"]);
    let MessageResponse::FileDescriptorResponse(files) = next().await else { panic!("no file") };
    assert_has(String::from_utf8_lossy(&files.file_descriptor_proto[0]), &["StreamDataImmutable"]);
}

#[tokio::test]
async fn sigterm_ends_streams_with_an_error_and_turns_health_off() {
    let home = Home::new();
    let mut node = node_with(&home, "--shutdown-timeout 10m", 1, 0).await;
    let mut client = Client::follow(&node).await;
    client.data().await;
    let mut health = HealthClient::new(channel(&node.grpc[0]).await);
    let mut watch =
        health.watch(HealthCheckRequest { service: SERVICE.into() }).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);

    assert!(node.terminate().await.success());
    let error = client.message().await.unwrap_err();
    assert_eq!(error.code(), Code::Unavailable);
    assert_has(error.message(), &["Resume from your last cursor"]);
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
}

#[tokio::test]
async fn a_stalled_client_holds_up_neither_ingest_nor_shutdown() {
    let home = Home::new();
    let mut node = node_with(&home, "--shutdown-timeout 300ms", 1, 0).await;
    let request = pb::StreamDataRequest::default();
    let _stalled = connect(&node).await.stream_data_immutable(request).await.unwrap();
    let mut reading = Client::follow(&node).await;
    reading.data().await;
    for number in 2..=12 {
        let hash = format!("m{number}");
        let parent = format!("m{}", number - 1);
        node.feed(fire::line(number, &hash, &parent, 0, vec![1; 1 << 20]));
        assert_eq!(reading.data().await.end_cursor, cursor(number, hash));
    }
    assert!(node.terminate().await.success());
    assert_has(node.log(), &["did not finish in time"]);
}

#[tokio::test]
async fn an_empty_default_chain_left_by_a_failed_command_does_not_take_the_port() {
    let home = Home::new();
    home.write("good", fire::INIT.to_owned() + &fire::main(1..=1, 0));
    home.write("junk", "junk\n");
    home.run("backfill --chain eth good");
    home.fail("backfill junk");
    assert_eq!(head(&home.serve("").grpc[0], None).await.unwrap(), cursor(1, "m1"));
}
