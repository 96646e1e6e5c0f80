//! Streams against a model, and expiry and retention under a clock that the tests move.

use std::{
    collections::BTreeMap,
    ops::ControlFlow,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use futures_util::FutureExt;
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::{
    store::{
        Direction, ReadPool,
        kv::{Expiry, ExpiryCheckKey, MAX_FRAGMENT, ProducerMark},
    },
    testing::seeded,
};

pub(super) struct Fixture {
    pub(super) streams: Arc<Streams>,
    now: Arc<AtomicU64>,
    folder: TempDir,
}

pub(super) fn options() -> Options {
    Options { max_path_bytes: 100, max_json_depth: 9, max_fork_depth: 99, ..Options::default() }
}

pub(super) fn keeping(age: Option<Duration>, bytes: Option<u64>) -> Options {
    let mut options = options();
    options.retention.keep_for.otherwise = age;
    options.retention.keep_bytes.otherwise = bytes;
    options
}

pub(super) fn path(text: &str) -> StreamPath {
    StreamPath::parse(text, 100).unwrap()
}

fn fork(source: &str, offset: Option<Offset>, sub_offset: u64) -> Create<'static> {
    Create { fork: Some(Fork { source: path(source), offset, sub_offset }), ..Create::default() }
}

fn expiring(expiry: Expiry) -> Create<'static> {
    Create { expiry: Some(expiry), body: "data".into(), ..Create::default() }
}

fn bytes(body: impl Into<bytes::Bytes>) -> Append<'static> {
    Append { content_type: Some(ContentType::DEFAULT), body: body.into(), ..Append::default() }
}

impl Fixture {
    pub(super) fn new(options: Options) -> Self {
        Self::open(tempfile::tempdir().unwrap(), options, Arc::new(AtomicU64::new(1_000_000)))
    }

    fn open(folder: TempDir, options: Options, now: Arc<AtomicU64>) -> Self {
        let store = Arc::new(Store::open(folder.path()).unwrap());
        Self {
            streams: Streams::load(store, options, Clock::reading(now.clone())).unwrap(),
            now,
            folder,
        }
    }

    pub(super) fn restart(self) -> Self {
        let Self { streams, now, folder } = self;
        let options = streams.options.clone();
        streams.store.close();
        drop(streams);
        Self::open(folder, options, now)
    }

    pub(super) fn pass(&self, millis: u64) {
        self.now.fetch_add(millis, Ordering::SeqCst);
    }

    pub(super) async fn create(&self, name: &str, create: Create<'_>) -> StreamState {
        self.streams.create(&path(name), create).await.unwrap().0
    }

    pub(super) async fn append(&self, name: &str, body: impl Into<bytes::Bytes>) -> Offset {
        self.streams.append(&path(name), bytes(body)).await.unwrap().tail
    }

    pub(super) async fn delete(&self, name: &str) {
        self.streams.delete(&path(name), &Precondition::default()).await.unwrap();
    }

    async fn exists(&self, name: &str) -> bool {
        self.streams.head(&path(name)).await.is_ok()
    }

    /// The chunks from the trim point to the tail.
    async fn chunks(&self, name: &str) -> Result<Vec<Vec<u8>>, AccessError> {
        let reader = self.streams.reader(&path(name)).await?;
        let mut position = reader.head().record.trim_point;
        let mut chunks = Vec::new();
        while position < reader.head().tail {
            let (chunk, end) = reader.read(position, ReadPool::Live).await.unwrap();
            chunks.push(chunk);
            position = end;
        }
        Ok(chunks)
    }

    async fn text(&self, name: &str) -> String {
        String::from_utf8(self.chunks(name).await.unwrap().concat()).unwrap()
    }

    fn stored_bytes(&self, stream: StreamId) -> usize {
        let mut total = 0;
        let count = |fragment: crate::store::kv::Fragment| {
            total += fragment.bytes.len();
            ControlFlow::Continue(())
        };
        self.streams.store.snapshot().fragments(stream, 0, Direction::Up, count).unwrap();
        total
    }
}

#[tokio::test]
async fn reads_and_writes_renew_a_ttl_but_looking_does_not() {
    let fixture = Fixture::new(options());
    fixture.create("a", expiring(Expiry::Idle(10))).await;
    fixture.pass(9_999);
    fixture.append("a", "more").await;
    fixture.pass(9_999);
    assert_eq!(fixture.text("a").await, "datamore");
    fixture.pass(9_999);
    assert!(fixture.exists("a").await);
    fixture.pass(1);
    assert!(!fixture.exists("a").await);
}

#[tokio::test]
async fn a_renewal_outlives_a_restart_and_an_expiry_outlives_a_clock_set_back() {
    let fixture = Fixture::new(options());
    fixture.create("a", expiring(Expiry::Idle(10))).await;
    fixture.pass(9_000);
    fixture.text("a").await;
    let fixture = fixture.restart();
    fixture.pass(9_999);
    assert!(fixture.exists("a").await);
    fixture.pass(1_001);
    assert!(!fixture.exists("a").await);

    fixture.now.store(0, Ordering::SeqCst);
    assert!(!fixture.restart().exists("a").await);
}

#[tokio::test]
async fn a_waiting_reader_keeps_a_ttl_alive_but_not_a_deadline() {
    let fixture = Fixture::new(options());
    for (name, expiry, survives) in
        [("a", Expiry::Idle(1), true), ("b", Expiry::At(1_010_000), false)]
    {
        fixture.create(name, expiring(expiry)).await;
        let mut reader = fixture.streams.reader(&path(name)).await.unwrap();
        let mut waiting = Box::pin(reader.changed());
        assert!(waiting.as_mut().now_or_never().is_none());
        fixture.pass(5_000);
        fixture.streams.expire_due(0).await.unwrap();
        drop(waiting);
        assert_eq!(fixture.exists(name).await, survives);
    }
    assert!(!fixture.exists("a").await);
}

#[tokio::test]
async fn streams_that_nobody_asks_for_expire_and_leave_nothing_behind() {
    let fixture = Fixture::new(options());
    let names: Vec<_> = (0..300).map(|index| format!("s{index}")).collect();
    let created = names.iter().map(|name| fixture.create(name, expiring(Expiry::Idle(10))));
    let states = futures_util::future::join_all(created).await;
    fixture.pass(5_000);
    fixture.append("s0", "!").await;

    let fixture = fixture.restart();
    let stored = || states.iter().map(|state| fixture.stored_bytes(state.record.id)).sum::<usize>();
    for (pause, left) in [(5_000, 5), (6_000, 0)] {
        fixture.pass(pause);
        fixture.streams.expire_due(0).await.unwrap();
        assert_eq!(stored(), left);
    }
    let index = ExpiryCheckKey(0, StreamId(0))..ExpiryCheckKey(u64::MAX, StreamId(0));
    assert_eq!(fixture.streams.store.snapshot().first(index), Ok(None));
}

#[tokio::test]
async fn retention_by_age_drops_whole_appends_and_keeps_offsets() {
    let fixture = Fixture::new(keeping(Some(Duration::from_secs(10)), None));
    fixture.create("a", Create::default()).await;
    let old = fixture.append("a", "old").await;
    fixture.pass(6_000);
    let new = fixture.append("a", "new").await;
    fixture.pass(6_000);
    fixture.streams.trim_all().await.unwrap();
    assert_eq!(fixture.text("a").await, "new");
    let state = fixture.streams.head(&path("a")).await.unwrap();
    assert_eq!(
        (state.position(Offset::ZERO), state.position(old)),
        (Err(ReadError::Dropped(old)), Ok(3))
    );

    fixture.pass(6_000);
    fixture.streams.trim_all().await.unwrap();
    let fixture = fixture.restart();
    assert_eq!(fixture.stored_bytes(state.record.id), 0);
    let next = fixture.append("a", "!").await;
    assert!(next > new && next.position() == 7, "{next}");
}

#[tokio::test]
async fn retention_spares_what_a_fork_inherits_until_the_fork_is_gone() {
    let fixture = Fixture::new(keeping(None, Some(10)));
    let id =
        fixture.create("a", Create { body: "shared".into(), ..Create::default() }).await.record.id;
    fixture.create("b", fork("a", Some(Offset::ZERO), 5)).await;
    fixture.append("a", vec![b'x'; 3 * MAX_FRAGMENT]).await;
    fixture.append("a", "0123456789").await;
    fixture.streams.trim_oversized().await.unwrap();

    assert_eq!(
        (fixture.text("a").await, fixture.text("b").await),
        ("0123456789".into(), "share".into())
    );
    assert_eq!(fixture.stored_bytes(id), 16);
    fixture.delete("b").await;
    assert_eq!(fixture.stored_bytes(id), 10);
}

#[tokio::test]
async fn a_fork_shares_only_the_offsets_of_what_it_inherits() {
    let fixture = Fixture::new(options());
    let shared = fixture.create("root", expiring(Expiry::Never)).await.tail_offset();
    fixture.create("fork", fork("root", None, 0)).await;
    let roots = fixture.append("root", "12").await;
    let old = fixture.append("fork", "ab").await;
    fixture.delete("fork").await;
    fixture.create("fork", fork("root", Some(shared), 0)).await;
    let new = fixture.append("fork", "xyz").await;

    let state = fixture.streams.head(&path("fork")).await.unwrap();
    let foreign = || Err(ReadError::Foreign);
    assert_eq!(
        [shared, roots, old, new].map(|offset| state.position(offset)),
        [Ok(4), foreign(), foreign(), Ok(7)]
    );
    assert!(shared < new);
}

#[tokio::test]
async fn a_read_that_a_delete_overtakes_is_not_reported_as_damage() {
    let fixture = Fixture::new(options());
    fixture.create("a", expiring(Expiry::Never)).await;
    let reader = fixture.streams.reader(&path("a")).await.unwrap();
    fixture.delete("a").await;
    fixture.create("a", expiring(Expiry::Never)).await;
    assert_eq!(reader.read(0, ReadPool::Live).await, Err(AccessError::NotFound.into()));
}

#[tokio::test]
async fn an_append_is_committed_even_if_its_caller_has_gone() {
    let fixture = Fixture::new(options());
    fixture.create("a", Create::default()).await;
    let a = path("a");
    let mut reader = fixture.streams.reader(&a).await.unwrap();
    let release = hold_writer(&fixture);
    assert!(fixture.streams.append(&a, bytes("abandoned")).now_or_never().is_none());
    assert_eq!(reader.refresh().unwrap().tail, 0);
    drop(release);
    reader.changed().await;
    assert_eq!(fixture.text("a").await, "abandoned");
}

#[tokio::test]
async fn a_duplicate_is_not_acknowledged_before_the_original_is_durable() {
    let fixture = Fixture::new(options());
    fixture.create("a", Create::default()).await;
    let request = || Append {
        producer: Some(ProducerMark { id: "p".into(), epoch: 0, seq: 0 }),
        ..bytes("x")
    };
    let a = path("a");
    let release = hold_writer(&fixture);
    assert!(fixture.streams.append(&a, request()).now_or_never().is_none());
    let mut retry = Box::pin(fixture.streams.append(&a, request()));
    assert!(retry.as_mut().now_or_never().is_none());
    drop(release);
    assert!(!retry.await.unwrap().stored_data);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_of_more_producers_than_memory_holds_is_stored_once() {
    let mut fixture = Fixture::new(Options { max_producers: Some(300), ..options() });
    fixture.create("a", Create::default()).await;
    let a = path("a");
    for seq in 0..3 {
        let send = async |id: usize, seq| {
            let producer = Some(ProducerMark { id: id.to_string().into(), epoch: 0, seq });
            fixture.streams.append(&a, Append { producer, ..bytes("x") }).await
        };
        // Each request is sent twice at once.
        let answers = futures_util::future::join_all((0..600).map(|id| send(id % 300, seq))).await;
        assert_eq!(answers.iter().filter(|it| it.as_ref().unwrap().stored_data).count(), 300);
        assert_eq!(send(300, 0).await, Err(AppendError::TooManyProducers(300)));
        if seq == 1 {
            fixture = fixture.restart();
        }
    }
    assert_eq!(fixture.text("a").await.len(), 900);
}

/// Keeps the store's writer busy until the result is dropped.
fn hold_writer(fixture: &Fixture) -> crossbeam_channel::Sender<()> {
    let (release, held) = crossbeam_channel::bounded(0);
    let (arrive, arrived) = crossbeam_channel::bounded(1);
    fixture.streams.store.enqueue(Default::default(), move || {
        arrive.send(()).unwrap();
        let _ = held.recv();
    });
    arrived.recv().unwrap();
    release
}

#[tokio::test]
async fn json_chunks_hold_whole_messages_however_large() {
    let fixture = Fixture::new(options());
    let messages: Vec<_> = [9, 290_000, 20_000, 700_000, 5, 5]
        .map(|length| format!("\"{}\"", "x".repeat(length)))
        .into();
    let body = format!("[{}]", messages.join(" , ")).into();
    fixture
        .create("a", Create { content_type: Some(ContentType::JSON), body, ..Create::default() })
        .await;
    let array =
        |range: std::ops::Range<usize>| format!("[{}]", messages[range].join(",")).into_bytes();
    assert!(fixture.chunks("a").await.unwrap() == [array(0..3), array(3..4), array(4..6)]);

    let reader = fixture.streams.reader(&path("a")).await.unwrap();
    assert_eq!(reader.read(11, ReadPool::Live).await, Err(ReadError::InsideMessage));
    assert!(reader.read(12, ReadPool::Live).await.is_ok());
}

#[derive(Debug, Clone)]
enum Action {
    Create(u8),
    Fork { target: u8, source: u8, share: f64 },
    Append(u8, usize),
    Delete(u8),
    Restart,
}

#[derive(Clone)]
struct Modelled {
    content: Vec<u8>,
    source: Option<u8>,
    deleted: bool,
}

#[test]
fn forks_appends_and_deletes_agree_with_a_model_that_copies() {
    let name = || 0..5u8;
    let length = prop_oneof![9 => 1..20usize, 1 => MAX_FRAGMENT - 2..2 * MAX_FRAGMENT];
    let action = prop_oneof![
        4 => name().prop_map(Action::Create),
        12 => (name(), name(), 0.0..=1.0).prop_map(|(target, source, share)| Action::Fork { target, source, share }),
        14 => (name(), length).prop_map(|(name, length)| Action::Append(name, length)),
        6 => name().prop_map(Action::Delete),
        1 => Just(Action::Restart),
    ];
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    seeded(40, prop::collection::vec(action, 1..60), |actions| {
        runtime.block_on(check_against_model(actions))
    });
}

async fn check_against_model(actions: Vec<Action>) {
    let mut fixture = Fixture::new(options());
    let mut model = BTreeMap::<u8, Modelled>::new();
    let mut ids = Vec::new();
    let mut rng = fastrand::Rng::with_seed(1);
    for action in actions {
        let live = |name: &u8| model.get(name).filter(|stream| !stream.deleted).cloned();
        match action {
            Action::Create(name) if !model.contains_key(&name) => {
                ids.push(fixture.create(&name.to_string(), Create::default()).await.record.id);
                model.insert(name, Modelled { content: Vec::new(), source: None, deleted: false });
            }
            Action::Fork { target, source, share }
                if !model.contains_key(&target) && live(&source).is_some() =>
            {
                let content = &model[&source].content;
                let content = content[..(content.len() as f64 * share) as usize].to_vec();
                let state = fixture.streams.head(&path(&source.to_string())).await.unwrap();
                let create = fork(&source.to_string(), Some(state.offset(content.len() as u64)), 0);
                ids.push(fixture.create(&target.to_string(), create).await.record.id);
                model.insert(target, Modelled { content, source: Some(source), deleted: false });
            }
            Action::Append(name, length) if live(&name).is_some() => {
                let mut body = vec![0; length];
                rng.fill(&mut body);
                model.get_mut(&name).unwrap().content.extend(&body);
                fixture.append(&name.to_string(), body).await;
            }
            Action::Delete(name) if live(&name).is_some() => {
                fixture.delete(&name.to_string()).await;
                model.get_mut(&name).unwrap().deleted = true;
                for _ in 0..model.len() {
                    let sources: Vec<_> =
                        model.values().filter_map(|stream| stream.source).collect();
                    model.retain(|name, stream| !stream.deleted || sources.contains(name));
                }
            }
            Action::Restart => fixture = fixture.restart(),
            _ => continue,
        }
        for name in 0..5 {
            let expected = match model.get(&name) {
                None => Err(AccessError::NotFound),
                Some(stream) if stream.deleted => Err(AccessError::Deleted),
                Some(stream) => Ok(stream.content.clone()),
            };
            assert!(
                fixture.chunks(&name.to_string()).await.map(|chunks| chunks.concat()) == expected,
                "stream {name}"
            );
        }
    }
    for name in model.iter().filter(|(_, stream)| !stream.deleted).map(|(name, _)| name) {
        fixture.delete(&name.to_string()).await;
    }
    assert!(ids.iter().all(|id| fixture.stored_bytes(*id) == 0), "data outlived every stream");
}
