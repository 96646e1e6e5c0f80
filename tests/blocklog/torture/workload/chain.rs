//! A forking chain, and the node that prints it. Like a real one, it starts again from finality.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io::Write,
    ops::RangeInclusive,
    process::ChildStdin,
    time::Duration,
};

use fastrand::Rng;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::Gone;
use crate::{
    harness::{Node, evm},
    views::replay,
};

/// The live chain starts above this block. Those up to it are history to backfill.
pub const BASE: u64 = 120;
const FINALITY_LAG: u64 = 6;

#[derive(Clone)]
pub struct Block {
    pub number: u64,
    pub parent: String,
    pub checksum: u64,
}

struct State {
    random: Rng,
    /// From block 1 on: the branch, the hash and the line.
    canonical: Vec<(u64, String, String)>,
    blocks: HashMap<String, Block>,
    branch: u64,
    /// No fork leaves this block out.
    lib: u64,
    /// The highest finality that the node has shown.
    shown_final: u64,
    /// The ranges that rewinds have taken back.
    rewinds: Vec<RangeInclusive<u64>>,
    backfilled: Vec<RangeInclusive<u64>>,
    is_done: bool,
}

pub struct Chain(RefCell<State>);

impl State {
    fn grow(&mut self) -> &str {
        let number = self.canonical.len() as u64 + 1;
        let parent_branch = self.canonical.last().map_or(0, |it| it.0);
        let lib = number.saturating_sub(FINALITY_LAG);
        let line = replay::line(number, [self.branch, parent_branch], lib);
        let fields: Vec<_> = line.trim_end().split(' ').collect();
        let checksum = xxh3_64(&base64_simd::STANDARD.decode_to_vec(fields[8]).unwrap());
        let hash = fields[3].to_owned();
        self.blocks.insert(hash.clone(), Block { number, parent: fields[5].to_owned(), checksum });
        self.lib = self.lib.max(lib);
        self.canonical.push((self.branch, hash, line));
        &self.canonical.last().unwrap().2
    }

    /// One block more, sometimes by way of a reorg.
    fn step(&mut self) -> String {
        let head = self.canonical.len() as u64;
        if self.random.u8(..4) == 0 {
            self.branch += 1;
            self.canonical.truncate(self.lib.max(head - self.random.u64(1..5)) as usize);
        }
        (self.canonical.len() as u64..=head).map(|_| self.grow().to_owned()).collect()
    }

    fn lines_after(&self, number: u64) -> String {
        self.canonical[number as usize..].iter().map(|(.., line)| line.as_str()).collect()
    }
}

impl Chain {
    pub fn new(seed: u64) -> Self {
        let (canonical, blocks, branch, rewinds, backfilled, is_done) = Default::default();
        let random = Rng::with_seed(seed);
        let lib = BASE;
        let shown_final = BASE;
        let mut state = State {
            random,
            canonical,
            blocks,
            branch,
            lib,
            shown_final,
            rewinds,
            backfilled,
            is_done,
        };
        (0..BASE).for_each(|_| _ = state.grow());
        Self(state.into())
    }

    pub fn lines(&self) -> String {
        self.0.borrow().lines_after(0)
    }

    pub fn head(&self) -> u64 {
        self.0.borrow().canonical.len() as u64
    }

    pub fn finalized(&self) -> u64 {
        self.0.borrow().lib
    }

    pub fn hash_at(&self, number: u64) -> Option<String> {
        Some(self.0.borrow().canonical.get(number as usize - 1)?.1.clone())
    }

    pub fn block(&self, hash: &str) -> Block {
        self.0.borrow().blocks.get(hash).expect("that block was never sent").clone()
    }

    pub fn note_final(&self, number: u64) {
        let state = &mut *self.0.borrow_mut();
        assert!(
            number <= state.lib || state.rewinds.iter().any(|it| it.contains(&number)),
            "{number} is not final"
        );
        // A reader who is behind may still be hearing of what a rewind took back.
        if !state.rewinds.iter().any(|it| it.contains(&number)) {
            state.shown_final = state.shown_final.max(number);
        }
    }

    pub fn note_backfill(&self, range: RangeInclusive<u64>) {
        self.0.borrow_mut().backfilled.push(range);
    }

    pub fn note_rewind(&self, to: u64) {
        let state = &mut *self.0.borrow_mut();
        state.rewinds.push(to + 1..=state.canonical.len() as u64);
        state.canonical.truncate(to as usize);
        (state.branch, state.lib, state.shown_final) =
            (state.branch + 1, state.lib.min(to), state.shown_final.min(to));
    }

    pub fn rewinds(&self) -> Vec<RangeInclusive<u64>> {
        self.0.borrow().rewinds.clone()
    }

    pub async fn check_recovery(&self, node: &Node) {
        let status = node.json("/status").await["chains"][0].take();
        let number = |value: &Value| value.as_u64().unwrap();
        let finalized = number(&status["finalized"]["number"]);
        assert_eq!(status["finalized"]["hash"], self.hash_at(finalized).unwrap());
        let state = &mut *self.0.borrow_mut();
        assert!(
            finalized >= state.shown_final,
            "finality fell from {}: {status}",
            state.shown_final
        );
        state.shown_final = finalized;
        let holes = status["holes"].as_array().unwrap();
        let is_held = |block: u64| {
            block >= number(&status["first"]["number"])
                && !holes.iter().any(|hole| (number(&hole[0])..=number(&hole[1])).contains(&block))
        };
        assert!(
            state.backfilled.iter().cloned().flatten().all(is_held),
            "a backfill was lost: {status}"
        );
    }

    pub async fn feed(
        &self,
        node: &Node,
        mut input: ChildStdin,
        is_ending: &Cell<bool>,
    ) -> Result<(), Gone> {
        let again = self.0.borrow().lines_after(self.0.borrow().shown_final);
        input.write_all((evm::INIT.to_owned() + &again).as_bytes())?;
        // The last few put finality where a replay would have it.
        let mut last_steps = 2 * FINALITY_LAG;
        while last_steps > 0 {
            last_steps -= u64::from(is_ending.get());
            input.write_all(self.0.borrow_mut().step().as_bytes())?;
            let pause = self.0.borrow_mut().random.u64(..30);
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
        node.wait_for("/head/hash", self.hash_at(self.head()).unwrap()).await;
        self.0.borrow_mut().is_done = true;
        Ok(())
    }

    pub fn check_done(&self) -> Result<(), String> {
        self.0.borrow().is_done.then_some(()).ok_or("the chain is still growing".to_owned())
    }
}
