//! Clients behind real nginx, with the config that we ship, while nodes are killed and the chain forks.

use std::{cell::RefCell, convert::Infallible, fs, time::Duration};

use futures_util::future::join_all;
use serde_json::Value;
use tonic::{Code, Status};

use super::{Bucket, names};
use crate::{
    dna::{after, channel, pb},
    harness::{
        Home, Nginx, Node, PATIENCE,
        evm::{dna, firehose},
        fire, free_address, http_client,
        s3::S3,
    },
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Frontend {
    DnaV1,
    DnaV2,
    Firehose,
    Finalized,
}

/// It knows only the balancer's addresses, and its own cursor.
struct Follower<'a> {
    frontend: Frontend,
    grpc: &'a str,
    http: &'a str,
    /// Of blocks 1 and up.
    hashes: RefCell<Vec<String>>,
    cursor: RefCell<String>,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

fn ended() -> Status {
    Status::unavailable("the stream ended")
}

impl Follower<'_> {
    fn tip(&self) -> (u64, String) {
        let hashes = self.hashes.borrow();
        (hashes.len() as u64, hashes.last().map_or("m0", String::as_str).to_owned())
    }

    fn add(&self, parent: &str, payload: &str) {
        let (number, tip) = self.tip();
        let is_next = parent == tip && payload[1..] == (number + 1).to_string();
        assert!(is_next, "{:?} got {payload}, a child of {parent}, after {tip}", self.frontend);
        self.hashes.borrow_mut().push(payload.to_owned());
    }

    fn undo_to(&self, number: u64, hash: &str) {
        assert!(number < self.tip().0, "{:?} is told to undo what it never had", self.frontend);
        self.hashes.borrow_mut().truncate(number as usize);
        assert_eq!(self.tip().1, hash);
    }

    /// Never returns. Only a broken connection, or an error that says to try again, is tried again.
    async fn run(&self) {
        loop {
            let Err(error) = match self.frontend {
                Frontend::DnaV1 => self.dna_v1().await,
                Frontend::DnaV2 => self.dna_v2().await,
                Frontend::Firehose => self.firehose().await,
                Frontend::Finalized => self.finalized().await,
            };
            let is_broken = std::error::Error::source(&error).is_some()
                || error.message().contains("h2 protocol")
                || error.message().contains("502");
            assert!(is_broken || error.code() == Code::Unavailable, "{:?}: {error}", self.frontend);
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
    }

    async fn dna_v1(&self) -> Result<Infallible, Status> {
        use pb::stream_data_response::Message;
        let (number, hash) = self.tip();
        let request = pb::StreamDataRequest { batch_size: Some(1), ..after(number, hash) };
        let mut client = pb::stream_client::StreamClient::new(channel(self.grpc).await);
        let mut stream = client.stream_data_immutable(request).await?.into_inner();
        loop {
            match stream.message().await?.ok_or_else(ended)?.message.unwrap() {
                Message::Data(data) => {
                    self.add(&text(&data.cursor.unwrap().unique_key), &text(&data.data[0]))
                }
                Message::Invalidate(pb::Invalidate { cursor: Some(to) }) => {
                    self.undo_to(to.order_key, &text(&to.unique_key))
                }
                _ => {}
            }
        }
    }

    async fn dna_v2(&self) -> Result<Infallible, Status> {
        use dna::stream_data_response::Message;
        let (order_key, hash) = self.tip();
        let starting_cursor = Some(dna::Cursor { order_key, unique_key: hash.into() });
        let mut client = dna::dna_stream_client::DnaStreamClient::new(channel(self.grpc).await);
        let request = dna::StreamDataRequest { starting_cursor, ..Default::default() };
        let mut stream = client.stream_data(request).await?.into_inner();
        loop {
            match stream.message().await?.ok_or_else(ended)?.message.unwrap() {
                Message::Data(data) => {
                    self.add(&text(&data.cursor.unwrap().unique_key), &text(&data.data[0]))
                }
                Message::Invalidate(dna::Invalidate { cursor: Some(to), .. }) => {
                    self.undo_to(to.order_key, &text(&to.unique_key))
                }
                _ => {}
            }
        }
    }

    async fn firehose(&self) -> Result<Infallible, Status> {
        let request = firehose::Request {
            start_block_num: 1,
            cursor: self.cursor.borrow().clone(),
            ..Default::default()
        };
        let mut client = firehose::stream_client::StreamClient::new(channel(self.grpc).await);
        let mut stream = client.blocks(request).await?.into_inner();
        loop {
            let response = stream.message().await?.ok_or_else(ended)?;
            let step = response.step();
            let block = response.metadata.unwrap();
            match step {
                firehose::ForkStep::StepUndo => self.undo_to(block.parent_num, &block.parent_id),
                _ => self.add(&block.parent_id, &text(&response.block.unwrap().value)),
            }
            self.cursor.replace(response.cursor);
        }
    }

    async fn finalized(&self) -> Result<Infallible, Status> {
        let client = http_client().build().unwrap();
        let broken = |error: reqwest::Error| Status::unavailable(error.to_string());
        loop {
            let offset = Some(self.cursor.borrow().clone())
                .filter(|it| !it.is_empty())
                .unwrap_or("-1".into());
            let url = format!(
                "http://{}/v1/stream/chains/default/finalized/headers?live=long-poll&offset={offset}",
                self.http
            );
            let page = client.get(url).send().await.map_err(broken)?;
            match page.status().as_u16() {
                200 => {}
                204 | 502 | 503 => return Err(ended()),
                status => panic!("{status}: {:?}", page.text().await),
            }
            let next = text(page.headers()["stream-next-offset"].as_bytes());
            for step in page.json::<Vec<Value>>().await.map_err(broken)? {
                self.add(step["parent_hash"].as_str().unwrap(), step["hash"].as_str().unwrap());
            }
            self.cursor.replace(next);
        }
    }

    async fn reach(&self, chain: &[String], finalized: usize) {
        let expected =
            if self.frontend == Frontend::Finalized { &chain[..finalized] } else { chain };
        let arrived = async {
            while *self.hashes.borrow() != expected {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let arrived = tokio::time::timeout(PATIENCE, arrived).await;
        assert!(
            arrived.is_ok(),
            "{:?} is at {:?}, not {:?}",
            self.frontend,
            self.tip(),
            expected.last()
        );
    }
}

struct Cluster {
    bucket: Bucket,
    homes: [Home; 3],
    /// For HTTP and gRPC. The primary is first.
    addresses: [[String; 2]; 3],
    nodes: [Option<Node>; 3],
    chain: Vec<String>,
    finalized: usize,
}

impl Cluster {
    async fn start(&mut self, index: usize) {
        let [http, grpc] = &self.addresses[index];
        let primary = &self.addresses[0][1];
        let role = if index == 0 {
            "--stdin --segment-size 10".to_owned()
        } else {
            format!("--replica --firehose http://{primary}")
        };
        let mut node = self.bucket.serve(
            &self.homes[index],
            &format!("--http {http} --grpc {grpc} --local-budget 1B {role}"),
        );
        match (index, self.chain.last()) {
            (0, _) => node.feed(fire::INIT),
            (_, Some(head)) => drop(node.wait_for("/head/hash", head.clone()).await),
            _ => {}
        }
        self.nodes[index] = Some(node);
    }

    /// Replaces the top `undone` blocks with 13 of a new branch, and waits for every running node.
    async fn grow(&mut self, branch: char, undone: usize) {
        self.chain.truncate(self.chain.len() - undone);
        let start = self.chain.len() as u64 + 1;
        let from = self.chain.last().map_or('m', |it| it.chars().next().unwrap());
        self.finalized = start as usize + 6;
        let lines = fire::fork(branch, start..=start + 11, from, 0)
            + &fire::fork(branch, start + 12..=start + 12, branch, self.finalized as u64);
        self.chain.extend(names(branch, start, start + 12));
        self.nodes[0].as_mut().unwrap().feed(lines);
        for node in self.nodes.iter().flatten() {
            node.wait_for("/finalized/number", self.finalized).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_move_between_nodes_through_kills_and_reorgs_with_no_gap_or_repeat() {
    let Some(s3) = S3::start() else { return };
    let addresses = [(); 3].map(|()| [free_address(), free_address()]);
    let grpc = free_address();
    let mut config = include_str!("../../../deploy/nginx-replicas.conf")
        .replace("127.0.0.1:9090 ", &format!("{grpc} "));
    for (index, [http, grpc]) in addresses.iter().enumerate() {
        for (port, address, end) in [(4437, http, ' '), (4437, http, ';'), (7171, grpc, ' ')] {
            config = config
                .replace(&format!("127.0.0.1:{}{end}", port + index), &format!("{address}{end}"));
        }
    }
    let Some(nginx) = Nginx::start(Home::new(), &config).await else { return };
    let homes = [(); 3].map(|()| Home::new());
    let nodes = [None, None, None];
    let mut cluster = Cluster {
        bucket: Bucket::S3(s3.address),
        homes,
        addresses,
        nodes,
        chain: Vec::new(),
        finalized: 0,
    };

    let follower = |frontend| Follower {
        frontend,
        grpc: &grpc,
        http: &nginx.address,
        hashes: RefCell::default(),
        cursor: RefCell::default(),
    };
    // Some stay connected. Others are away while the chain changes, and come back on an orphan.
    let [steady, visitors, late] = [(); 3].map(|()| {
        [Frontend::DnaV1, Frontend::DnaV2, Frontend::Firehose, Frontend::Finalized].map(follower)
    });
    let all_reach = async |cluster: &Cluster, visitors: &[Follower]| {
        let reached =
            steady.iter().chain(visitors).map(|it| it.reach(&cluster.chain, cluster.finalized));
        tokio::select! {
            _ = join_all(reached) => {}
            _ = join_all(visitors.iter().map(Follower::run)) => {}
        }
    };

    cluster.start(0).await;
    cluster.grow('m', 0).await;
    let script = async {
        all_reach(&cluster, &visitors).await;
        // Each round leaves one node alive. A replica was absent during the reorg, and may be new.
        for (branch, survivor, is_new) in
            [('p', 1, true), ('q', 2, true), ('r', 0, false), ('s', 1, false)]
        {
            cluster.grow(branch, 3).await;
            for replica in [1, 2] {
                if is_new && replica == survivor {
                    let _ = fs::remove_dir_all(cluster.homes[replica].path("blocklog-data"));
                }
                cluster.start(replica).await;
                cluster.nodes[replica]
                    .as_ref()
                    .unwrap()
                    .wait_for("/finalized/number", cluster.finalized)
                    .await;
            }
            for (_, node) in
                cluster.nodes.iter_mut().enumerate().filter(|(index, _)| *index != survivor)
            {
                *node = None;
            }
            all_reach(&cluster, &visitors).await;
            if survivor != 0 {
                cluster.start(0).await;
                // This reorg reaches clients through the replica, which then dies under them.
                cluster.grow(branch.to_ascii_uppercase(), 2).await;
                all_reach(&cluster, &visitors).await;
                cluster.nodes[survivor] = None;
            }
        }
        cluster.start(1).await;
        cluster.nodes[0] = None;
        all_reach(&cluster, &late).await;
    };
    tokio::select! {
        () = script => {}
        _ = join_all(steady.iter().map(Follower::run)) => {}
    }
    let replica = cluster.nodes[1].as_ref().unwrap();
    assert!(
        replica.json("/status").await["chains"][0]["archive"]["evicted"][0][1].as_u64() > Some(50)
    );
}
