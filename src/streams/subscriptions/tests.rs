//! Cases that take too many streams, or too much time, to try over HTTP.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;

use super::*;
use crate::streams::{
    Create,
    tests::{Fixture, options, path},
};

fn load(fixture: &Fixture) -> Arc<Subscriptions> {
    let targets = Targets { loopback: true, ..Targets::default() };
    let options = Options { max_subscriptions: 2000, targets };
    Subscriptions::load(fixture.streams.clone(), options, None).unwrap()
}

async fn subscribe(subscriptions: &Subscriptions, id: &str, target: Target, pattern: &str) {
    let config = SubscriptionConfig {
        target,
        pattern: Some(pattern.into()),
        streams: ["named".into()].into(),
        lease_ms: 1000,
        description: None,
    };
    subscriptions.create(id, Prefix::ALL, config, String::new()).await.unwrap();
}

async fn pull_wake(fixture: &Fixture) -> Arc<Subscriptions> {
    let subscriptions = load(fixture);
    subscribe(&subscriptions, "sub", Target::WakeStream("wakes".into()), "s/*").await;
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
        let claim = subscriptions.claim("sub", Prefix::ALL, "worker".into()).await.unwrap();
        assert_eq!(claim.streams.len(), 1000);
        announced.extend(claim.streams.into_iter().map(|view| view.path));
        fixture.pass(1000);
    }
    assert_eq!(announced.len(), names.len());
}

#[tokio::test]
async fn one_owner_cannot_take_all_subscriptions() {
    let fixture = Fixture::new(options());
    let subscriptions = load(&fixture);
    let create = async |id: usize, owner: &str| {
        let config = SubscriptionConfig {
            target: Target::WakeStream(format!("{owner}/wakes").into()),
            pattern: Some("**".into()),
            streams: Default::default(),
            lease_ms: 1000,
            description: None,
        };
        let owner: [Prefix; 1] = [owner.parse().unwrap()];
        subscriptions.create(&id.to_string(), &owner, config, String::new()).await.map(drop)
    };
    assert!(join_all((0..1000).map(|id| create(id, "a"))).await.iter().all(Result::is_ok));
    assert!(matches!(create(1000, "a").await, Err(SubscriptionError::TooMany(_, 1000))));
    assert_eq!(create(1000, "b").await, Ok(()));
    subscriptions.delete("0", Prefix::ALL).await.unwrap();
    assert_eq!(create(1001, "a").await, Ok(()));
}

#[tokio::test]
async fn work_on_a_stream_that_was_unlinked_does_not_void_the_rest() {
    let fixture = Fixture::new(options());
    let subscriptions = pull_wake(&fixture).await;
    join_all(["named", "s/a"].map(|name| fixture.create(name, with_data()))).await;
    let claim = subscriptions.claim("sub", Prefix::ALL, "worker".into()).await.unwrap();
    subscriptions.unlink("sub", Prefix::ALL, &path("named")).await.unwrap();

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

#[tokio::test]
async fn a_receiver_that_never_answers_holds_up_only_its_own_subscriptions() {
    let fixture = Fixture::new(options());
    let subscriptions = load(&fixture);
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    for id in 0..10 {
        // Each writes the same port in another way.
        let url =
            format!("http://127.0.0.1:{}{}/", "0".repeat(id), silent.local_addr().unwrap().port());
        subscribe(&subscriptions, &format!("hook{id}"), Target::Webhook(url), "s/*").await;
        subscribe(&subscriptions, &format!("pull{id}"), Target::WakeStream("w".into()), "s/*")
            .await;
    }
    fixture
        .create("w", Create { content_type: Some("application/json"), ..Create::default() })
        .await;
    let mut wakes = fixture.streams.reader(&path("w")).await.unwrap();
    fixture.create("s/a", with_data()).await;
    // The pending work must be found again from the store alone.
    let subscriptions = load(&fixture);
    tokio::spawn(subscriptions.clone().dispatch());

    let mut events = Vec::<serde_json::Value>::new();
    while events.len() < 10 {
        tokio::time::timeout(Duration::from_secs(20), wakes.changed()).await.unwrap();
        wakes.refresh().unwrap();
        let (body, _) = wakes.read(0, crate::store::ReadPool::Live).await.unwrap();
        events = serde_json::from_slice(&body).unwrap();
    }
    let registry = subscriptions.registry.lock().await;
    assert_eq!(registry.all.values().filter(|it| it.is_webhook() && it.sending).count(), 2);
}

#[tokio::test]
async fn an_ack_for_a_stream_that_was_replaced_is_ignored_whichever_process_wrote_it() {
    let fixture = Fixture::new(options());
    fixture.create("s/a", with_data()).await;
    let fixture = fixture.restart();
    let subscriptions = pull_wake(&fixture).await;
    let tail = fixture.append("s/a", "more").await;
    let claim = subscriptions.claim("sub", Prefix::ALL, "worker".into()).await.unwrap();
    fixture.delete("s/a").await;
    fixture.create("s/a", with_data()).await;

    let fence =
        Fence { token: &claim.token, wake_id: &claim.wake_id, generation: claim.generation };
    let ack = Ack { offsets: vec![(path("s/a"), tail)], done: true };
    assert_eq!(subscriptions.ack("sub", fence, ack).await, Ok(true));
}
