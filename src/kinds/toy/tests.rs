//! Takes a toy chain through a whole node, which knows nothing of it but the trait.

use std::{
    collections::BTreeSet,
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{BLOCKS_READ, COLUMNS, PAYLOAD_TYPE};
use crate::{
    block::testing::header,
    chain::{Chain, ChainWriter, Chains},
    cli, http_client, index,
    ingest::fire,
    kinds,
    maintain::{
        Retention, archiving,
        compact::{Form, Options, Plan},
        verify::verify,
    },
    node::Node,
    progress::Progress,
    store::{
        Batch, Read, Store,
        kv::{PayloadKey, RowsKey},
    },
};

#[allow(missing_docs, dead_code, clippy::all)]
mod dna {
    tonic::include_proto!("dna.v2.stream");
}

/// Ten whole segments.
const BLOCKS: u64 = 160;
/// It lies in the last column.
const RARE_WORD: &str = "hippopotamus";
/// The blocks that have the rare word, and how often. The last is the head.
const OCCURRENCES: [(u64, usize); 4] = [(7, 1), (50, 3), (51, 1), (BLOCKS - 1, 2)];
/// The block that fails the kind's check.
const CAPITALIZED: u64 = 33;
/// Only a failing test waits this long.
const TIME_LIMIT: Duration = Duration::from_secs(60);

fn payload(number: u64) -> String {
    let common =
        "a of the river crocodile thunderstorms constellations archaeologists inscriptions";
    let common = Vec::from_iter(common.split(' '));
    let mut random = fastrand::Rng::with_seed(number);
    let mut words: Vec<_> = (0..500).map(|_| common[random.usize(..common.len())]).collect();
    let count = OCCURRENCES.iter().find(|(block, _)| *block == number).map_or(0, |it| it.1);
    words.extend(vec![RARE_WORD; count]);
    words.extend((number == CAPITALIZED).then_some("Nile"));
    words.join(" ")
}

struct Folder(TempDir);

impl Folder {
    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// Runs a node while a client talks to it.
    fn serve(&self, flags: &[&str], client: impl AsyncFnOnce(&Node)) {
        let data_dir = self.path("data");
        let common = ["--data-dir", &data_dir, "--http", "127.0.0.1:0", "--grpc", "127.0.0.1:0"];
        let options = cli::serve_options(&[&common, flags].concat()).unwrap();
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let node = Node::start(options).await.unwrap();
            tokio::time::timeout(TIME_LIMIT, client(&node)).await.unwrap();
            node.stop(std::future::pending()).await;
        });
    }

    /// Works on the chain once the last of a node's threads has let go of the store.
    fn offline(&self, work: impl FnOnce(&Arc<Chain>)) {
        let started = Instant::now();
        let store = loop {
            match Store::open_existing(self.path("data").as_ref()) {
                Ok(store) => break Arc::new(store),
                Err(error) => assert!(started.elapsed() < TIME_LIMIT, "{error}"),
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        work(&Chains::load(store.clone(), kinds::ALL).unwrap().all()[0]);
        store.close();
    }
}

async fn get(node: &Node, path: &str) -> Value {
    let client = http_client::builder(false).build().unwrap();
    let request = client.get(format!("http://{}{path}", node.addresses.http));
    request.send().await.unwrap().json().await.unwrap()
}

async fn wait_for_status(node: &Node, pointer: &str, expected: Value) {
    while get(node, "/status").await.pointer(pointer) != Some(&expected) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Asks for the rare word over HTTP and over DNA, and returns the blocks that were read to answer.
async fn filter(node: &Node) -> BTreeSet<u64> {
    BLOCKS_READ.lock().clear();
    let path = format!("/v1/stream/chains/default/finalized/words?word={RARE_WORD}");
    let records = OCCURRENCES.map(|(block, count)| json!({"block": block, "count": count}));
    assert_eq!(get(node, &path).await, json!(records));

    let endpoint = tonic::transport::Endpoint::new(format!("http://{}", node.addresses.grpc));
    let channel = endpoint.unwrap().connect().await.unwrap();
    let request = dna::StreamDataRequest { filter: vec![RARE_WORD.into()], ..Default::default() };
    let mut client = dna::dna_stream_client::DnaStreamClient::new(channel);
    let mut stream = client.stream_data(request).await.unwrap().into_inner();
    let mut found = Vec::new();
    while found.len() < OCCURRENCES.len() {
        let message = stream.message().await.unwrap().unwrap().message;
        if let Some(dna::stream_data_response::Message::Data(data)) = message
            && let Ok(count) = str::from_utf8(&data.data[0]).unwrap().parse()
        {
            found.push((data.end_cursor.unwrap().order_key, count));
        }
    }
    assert_eq!(found, OCCURRENCES);
    BLOCKS_READ.lock().iter().copied().collect()
}

fn faults(chain: &Chain, repair: bool) -> Vec<String> {
    let findings =
        verify(chain, &(0..u64::MAX), repair, &Default::default(), &Progress::new("verify", false))
            .unwrap();
    assert_eq!(findings.blocks, BLOCKS);
    findings.faults.iter().map(ToString::to_string).collect()
}

#[test]
fn a_new_kind_is_filtered_indexed_compacted_verified_and_archived() {
    let folder = Folder(tempfile::tempdir().unwrap());
    let mut lines = Vec::new();
    fire::write_init(&mut lines, PAYLOAD_TYPE).unwrap();
    let headers = Vec::from_iter((0..BLOCKS).map(|number| {
        let parent = number.saturating_sub(1);
        let parent_hash = if number == 0 { "none".to_owned() } else { format!("m{parent}") };
        header((number, &format!("m{number}")), (parent, &parent_hash), 0)
    }));
    for header in &headers {
        fire::write_block(&mut lines, header, payload(header.number()).as_bytes()).unwrap();
    }
    let input = folder.path("words.fire");
    fs::write(&input, lines).unwrap();
    let ingest = ["--backfill", &input, "--backfill-final", "--segment-size", "16"];
    folder.serve(&ingest, async |node| {
        wait_for_status(node, "/chains/0/finalized/number", json!(BLOCKS - 1)).await;
        filter(node).await;
        let refusal = get(node, "/v1/stream/chains/default/finalized/words?word=Nile").await;
        assert_eq!(refusal["error"]["message"], "word: give one word in lower case");
    });

    let capital =
        format!("content of blocks {CAPITALIZED}..{CAPITALIZED}: it has a capital letter");
    let rows_key = |chain: &Chain| RowsKey(chain.key, COLUMNS - 1, headers[50].id.clone());
    let payload_key = |chain: &Chain| PayloadKey(chain.key, headers[50].id.clone());
    folder.offline(|chain| {
        // The node may have stopped before its indexer had reached every segment.
        index::index_all(chain).unwrap();
        let sizes = || {
            let snapshot = chain.store.snapshot();
            let rows = snapshot.get(&rows_key(chain)).unwrap().unwrap();
            [rows.len(), snapshot.get(&payload_key(chain)).unwrap().unwrap().len()]
        };
        let before = sizes();
        let options = Options {
            retention: Retention::default(),
            orphan_depth: 0,
            form: Form { level: 19, is_plain: false },
        };
        let plan = Plan::of(chain, &options).unwrap();
        let writer = ChainWriter::open(chain.clone(), None).unwrap().shared();
        plan.run(&writer, &Progress::new("compact", false)).unwrap();
        let after = sizes();
        assert!(after[0] < before[0] && after[1] < before[1], "{before:?} became {after:?}");
        assert_eq!(faults(chain, false), [&*capital]);

        let mut batch = Batch::default();
        for column in 0..COLUMNS {
            batch.delete(&RowsKey(chain.key, column, headers[50].id.clone()));
        }
        chain.store.commit(batch).unwrap();
    });

    // A stream's first block is read whatever it holds.
    let candidates = BTreeSet::from_iter(OCCURRENCES.iter().map(|(block, _)| *block).chain([0]));
    folder.serve(&[], async |node| assert_eq!(filter(node).await, candidates));
    folder.offline(|chain| {
        assert_eq!(faults(chain, true), [&*capital, "rows of blocks 50..50: they are missing"]);
        assert_eq!(faults(chain, false), [&*capital]);
    });

    let archive = url::Url::from_file_path(folder.path("archive")).unwrap();
    folder.serve(&["--archive", archive.as_str(), "--local-budget", "1"], async |node| {
        wait_for_status(node, "/chains/0/archive/evicted", json!([[0, BLOCKS - 1]])).await;
        assert_eq!(filter(node).await, candidates);
    });
    folder.offline(|chain| {
        assert_eq!(chain.store.snapshot().get(&rows_key(chain)), Ok(None));
        assert_eq!(chain.store.snapshot().get(&payload_key(chain)), Ok(None));
        let progress = Progress::new("verify", false);
        assert!(
            archiving::check(chain, &(0..u64::MAX), false, &Default::default(), &progress)
                .is_empty()
        );
        assert_eq!(faults(chain, false), [&*capital]);
    });
}
