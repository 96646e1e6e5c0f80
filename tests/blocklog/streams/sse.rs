//! SSE for a client that knows nothing of the protocol, and resumes by the id of its last event.

use reqwest::{Method, Response};

use super::{Stream, client::Events, header};
use crate::{
    harness::{Home, assert_has, fire},
    http::error,
};

async fn resume(stream: &Stream, query: &str, id: &str) -> Response {
    stream.query(&format!("{query}&live=sse")).header("last-event-id", id).send().await.unwrap()
}

#[tokio::test]
async fn a_client_that_is_cut_off_after_any_event_resumes_just_after_it() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    stream.append("old").await;
    let mut events = stream.events("offset=now").await;
    assert_eq!(events.next().await.unwrap().0, "control");

    for text in ["one", "two"] {
        stream.append(text).await;
        events = Events::of(resume(&stream, "offset=now", &events.last_id).await);
        assert_eq!(events.next().await, Some(("data".into(), text.into())));
    }
    assert_has(header(&events.response, "cache-control"), &["no-store"]);
    assert_eq!(header(&events.response, "vary"), "last-event-id");
    assert_eq!(Events::of(resume(&stream, "offset=-1", "").await).data().await, "oldonetwo");
    assert_has(error(resume(&stream, "offset=-1", "7").await, 400).await, &["last-event-id"]);

    // Other reads can be cached, so their answers depend on the URL alone.
    let read = stream.query("offset=-1").header("last-event-id", &events.last_id).send();
    assert_eq!(read.await.unwrap().text().await.unwrap(), "oldonetwo");
}

#[tokio::test]
async fn a_client_learns_once_that_a_stream_is_closed_and_is_then_told_not_to_reconnect() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let tail = stream.append("last").await;
    stream.request(Method::POST).header("stream-closed", "true").send().await.unwrap();
    assert_eq!(header(&stream.events("offset=-1").await.response, "stream-closed"), "");

    let mut events = Events::of(resume(&stream, "offset=-1", &tail).await);
    for response in [&events.response, &stream.events("offset=now").await.response] {
        let names = ["stream-closed", "stream-up-to-date", "stream-next-offset"];
        assert_eq!(names.map(|name| header(response, name)), ["true", "true", &tail]);
    }
    assert_eq!(events.batch().await.unwrap().1["streamClosed"], true);
    assert_eq!(resume(&stream, "offset=-1", &events.last_id).await.status(), 204);
}

#[tokio::test]
async fn a_chains_streams_resume_by_id_too() {
    for name in ["accepted", "finalized"] {
        let home = Home::new();
        let mut node = home.serve("--stdin --finality-depth 0");
        node.feed(fire::INIT.to_owned() + &fire::main(1..=2, 0));
        node.wait_for("/finalized/number", 2).await;
        let stream = Stream::at(&node, &format!("chains/default/{name}/headers"), Stream::JSON);
        let mut events = stream.events("from_block=1").await;
        assert_has(events.next().await.unwrap().1, &[r#""hash":"m2""#]);

        node.feed(fire::main(3..=3, 0));
        let rest = Events::of(resume(&stream, "from_block=1", &events.last_id).await).data().await;
        assert!(rest.contains(r#""hash":"m3""#) && !rest.contains(r#""hash":"m2""#), "{rest}");
    }
}
