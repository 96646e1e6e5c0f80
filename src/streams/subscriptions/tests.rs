//! Cases that take too many streams, or too much time, to try over HTTP.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;

use super::*;
use crate::streams::{
    Create,
    tests::{Fixture, options, path},
};

async fn pull_wake(fixture: &Fixture) -> Arc<Subscriptions> {
    let subscriptions = Subscriptions::load(fixture.streams.clone(), false, None).unwrap();
    let config = SubscriptionConfig {
        target: Target::WakeStream("wakes".into()),
        pattern: Some("s/*".into()),
        streams: ["named".into()].into(),
        lease_ms: 1000,
        description: None,
    };
    subscriptions.create("sub", config, String::new()).await.unwrap();
    subscriptions
}

fn with_data() -> Create<'static> {
    Create { body: "x".into(), ..Create::default() }
}

#[tokio::test]
async fn no_stream_is_starved_when_more_are_pending_than_fit_in_a_wake() {
    let fixture = Fixture::new(options());
    let subscriptions = pull_wake(&fixture).await;
    let names: Vec<_> = (0..1500).map(|index| format!("s/{index}")).collect();
    join_all(names.iter().map(|name| fixture.create(name, with_data()))).await;

    let mut announced = BTreeSet::new();
    for _ in 0..2 {
        let claim = subscriptions.claim("sub", "worker".into()).await.unwrap();
        assert_eq!(claim.streams.len(), 1000);
        announced.extend(claim.streams.into_iter().map(|view| view.path));
        fixture.pass(1000);
    }
    assert_eq!(announced.len(), names.len());
}

#[tokio::test]
async fn work_on_a_stream_that_was_unlinked_does_not_void_the_rest() {
    let fixture = Fixture::new(options());
    let subscriptions = pull_wake(&fixture).await;
    join_all(["named", "s/a"].map(|name| fixture.create(name, with_data()))).await;
    let claim = subscriptions.claim("sub", "worker".into()).await.unwrap();
    subscriptions.unlink("sub", &path("named")).await.unwrap();

    let fence =
        Fence { token: &claim.token, wake_id: &claim.wake_id, generation: claim.generation };
    let offsets = claim.streams.iter().map(|view| (path(&view.path), view.tail_offset)).collect();
    assert_eq!(subscriptions.ack("sub", fence, Ack { offsets, done: true }).await, Ok(false));
}

#[tokio::test]
async fn a_wake_that_nobody_claims_is_announced_again() {
    let fixture = Fixture::new(options());
    let subscriptions = pull_wake(&fixture).await;
    fixture
        .create("wakes", Create { content_type: Some("application/json"), ..Create::default() })
        .await;
    let mut wakes = fixture.streams.reader(&path("wakes")).await.unwrap();
    tokio::spawn(subscriptions.dispatch());
    fixture.create("s/a", with_data()).await;

    for generation in 1..=2 {
        let position = wakes.head().tail;
        tokio::time::timeout(Duration::from_secs(60), wakes.changed()).await.unwrap();
        wakes.refresh().unwrap();
        let event =
            String::from_utf8(wakes.read(position, crate::store::ReadPool::Live).await.unwrap().0)
                .unwrap();
        assert!(event.contains(&format!("\"generation\":{generation}")), "{event}");
        fixture.pass(60_000);
    }
}
