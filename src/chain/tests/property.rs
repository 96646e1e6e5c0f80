//! Delivers random block trees out of order, with repeats and restarts, while readers follow at
//! their own pace from random positions.

use std::{cell::RefCell, collections::BTreeMap};

use proptest::{prelude::*, sample::Index};

use super::{model::Model, *};
use crate::{
    block::{BlockRef, testing::at},
    store::{
        Direction, Read,
        kv::{GapKey, Segment, SegmentKey},
    },
    testing::seeded,
};

#[derive(Debug, Clone)]
enum Lib {
    Zero,
    Behind(u64),
    Above,
}

impl Lib {
    fn for_block(&self, number: u64) -> u64 {
        match self {
            Self::Zero => 0,
            Self::Behind(depth) => number.saturating_sub(*depth),
            Self::Above => number + 3,
        }
    }
}

/// Describes how one block is generated and delivered, and what the test does after that.
#[derive(Debug, Clone)]
struct BlockSpec {
    /// How many of the most recently generated blocks are passed over to choose the parent.
    back: usize,
    /// How far the number is above the parent's.
    rise: u64,
    lib: Lib,
    /// How many places late the block is delivered.
    delay: usize,
    then: Vec<Action>,
}

#[derive(Debug, Clone)]
enum Action {
    Commit,
    Restart,
    Repeat(Index, Lib),
    Join(Option<Index>, Mode),
    Read(Index, usize),
}

fn lib() -> impl Strategy<Value = Lib> {
    prop_oneof![
        10 => Just(Lib::Zero),
        20 => (6..20u64).prop_map(Lib::Behind),
        1 => (0..3u64).prop_map(Lib::Behind),
        3 => Just(Lib::Above),
    ]
}

fn spec() -> impl Strategy<Value = BlockSpec> {
    let mode = prop::sample::select(&[Mode::Finalized, Mode::Accepted, Mode::Pending]);
    let action = prop_oneof![
        30 => Just(Action::Commit),
        1 => Just(Action::Restart),
        10 => (any::<Index>(), lib()).prop_map(|(which, lib)| Action::Repeat(which, lib)),
        10 => (any::<Option<Index>>(), mode).prop_map(|(at, mode)| Action::Join(at, mode)),
        40 => (any::<Index>(), 1..40usize).prop_map(|(which, steps)| Action::Read(which, steps)),
    ];
    let back = prop_oneof![6 => Just(0), 3 => 1..4usize, 1 => 4..9usize];
    let rise = prop_oneof![16 => Just(1), 4 => 2..4u64, 1 => 9..12u64];
    let delay = prop_oneof![8 => Just(0), 3 => 1..5usize, 1 => 5..40usize];
    (back, rise, lib(), delay, prop::collection::vec(action, 0..4))
        .prop_map(|(back, rise, lib, delay, then)| BlockSpec { back, rise, lib, delay, then })
}

/// Generates the headers of a tree rooted at `start`, in the order of delivery.
fn grow(start: u64, specs: &[BlockSpec]) -> Vec<Header> {
    let mut headers: Vec<Header> = Vec::new();
    for (index, spec) in specs.iter().enumerate() {
        let root = at(start.saturating_sub(1), "root");
        let (parent, number) = match index.checked_sub(spec.back + 1) {
            Some(parent) => (headers[parent].id.clone(), headers[parent].number() + spec.rise),
            None => (root, start),
        };
        let id = at(number, &format!("h{index}"));
        headers.push(Header { id, parent, lib: spec.lib.for_block(number), timestamp_nanos: 0 });
    }
    let mut order: Vec<_> = headers.into_iter().enumerate().collect();
    order.sort_by_key(|(index, _)| index + specs[*index].delay);
    order.into_iter().map(|(_, header)| header).collect()
}

/// A client that applies the steps of its reader, and checks that they are consistent.
struct Client {
    reader: Option<Reader>,
    mode: Mode,
    position: Option<BlockRef>,
    finalized: Option<BlockRef>,
    undone: usize,
}

impl Client {
    fn read(&mut self, log: &Log, model: &Model, limit: usize) {
        let resume = || Reader::new(log.chain.clone(), self.position.clone(), self.mode);
        let reader = self.reader.get_or_insert_with(resume);
        for step in std::iter::from_fn(|| reader.next().unwrap()).take(limit) {
            let mut now_final = None;
            match step {
                Step::New { block, finalized, .. } => {
                    if let Some(position) = &self.position {
                        assert_eq!(block.header.parent, *position, "a gap or a repeat");
                    }
                    assert!(finalized || self.mode != Mode::Finalized);
                    assert_eq!(log.chain.payload(&block).unwrap(), payload_of(&block.header));
                    now_final = finalized.then(|| block.header.id.clone());
                    self.position = Some(block.header.id);
                }
                Step::Undo(block) => {
                    assert_eq!(self.position.as_ref(), Some(&block.header.id));
                    assert!(
                        self.finalized.as_ref() < Some(&block.header.id),
                        "undid a final block"
                    );
                    assert_eq!(log.chain.payload(&block).unwrap(), payload_of(&block.header));
                    self.position = Some(block.header.parent);
                    self.undone += 1;
                }
                Step::Final(id) => {
                    assert!(model.path_to(self.position.as_ref().unwrap()).contains(&id));
                    now_final = Some(id);
                }
                Step::Pending(_) | Step::Skip(_) => {
                    panic!("there is no pending block and no skip index")
                }
            }
            if let Some(id) = now_final {
                assert!(model.chain.contains(&id) && Some(&id) <= model.finalized());
                assert!(self.finalized.as_ref() <= Some(&id), "finality went backwards");
                self.finalized = Some(id);
            }
        }
    }

    fn check_caught_up(&self, model: &Model) {
        if self.mode == Mode::Finalized {
            let on_chain = |id| model.chain.contains(id) || model.base_parent() == Some(id);
            assert!(self.position.as_ref().is_none_or(on_chain));
            assert!(self.position.as_ref() >= model.finalized());
        } else {
            assert_eq!(self.position.as_ref(), model.chain.last());
        }
        assert_eq!(self.finalized.as_ref(), model.finalized());
    }
}

/// Compares the stored chain with the model. Returns how many segments are sealed.
fn check_log(log: &Log, model: &Model) -> usize {
    let snapshot = log.chain.snapshot().unwrap();
    assert_eq!(snapshot.meta, log.meta(), "what is published is what is stored");
    let recent = snapshot.recent(usize::MAX).unwrap();
    let chain: Vec<_> = recent.iter().rev().map(|block| block.header.id.clone()).collect();
    assert_eq!(chain, model.chain);
    assert_eq!(snapshot.meta.first().map(|first| &first.id), model.chain.first());
    assert_eq!(snapshot.meta.head().map(|head| &head.id), model.chain.last());
    assert_eq!(snapshot.meta.finalized(), model.finalized());
    assert_eq!(snapshot.meta.extent.waiting, model.waiting.len() as u64);
    let gaps = GapKey::numbered(log.chain.key, 0..u64::MAX);
    let gaps = log.chain.store.snapshot().scan(gaps, Direction::Up, usize::MAX).unwrap();
    let is_root = |id: &&BlockRef| !model.blocks.contains_key(&model.blocks[*id].parent);
    assert!(gaps.iter().map(|gap| &gap.block).eq(model.waiting.iter().filter(is_root)));
    let above_head = |id: &BlockRef| id.number > model.chain.last().unwrap().number;
    assert!(snapshot.meta.extent.gap.is_none() || model.waiting.iter().any(above_head));
    assert_eq!(snapshot.meta.extent.reorgs, model.reorgs);
    assert_eq!(log.journal(), model.journal);
    for id in model.blocks.keys() {
        let located = snapshot.locate(id.number, |hash| *hash == id.hash).ok();
        assert_eq!(located.as_ref(), Some(id).filter(|id| model.is_linked(id)));
    }

    let mut due = BTreeMap::<u64, Vec<&BlockRef>>::new();
    for id in &model.chain {
        let start = id.number / SEGMENT_SIZE * SEGMENT_SIZE;
        let is_final = model.finalized().is_some_and(|f| f.number >= start + SEGMENT_SIZE - 1);
        if is_final && model.base_parent().is_none_or(|base_parent| base_parent.number < start) {
            due.entry(start).or_default().push(id);
        }
    }
    let all = SegmentKey(log.chain.key, 0)..SegmentKey(log.chain.key, u64::MAX);
    let sealed = log.chain.store.snapshot().scan(all, Direction::Up, usize::MAX).unwrap();
    let summary = |s: &Segment| (s.first.clone(), s.last.clone(), s.blocks as usize);
    let expected = |ids: &Vec<&BlockRef>| (ids[0].clone(), ids[ids.len() - 1].clone(), ids.len());
    assert!(sealed.iter().map(summary).eq(due.values().map(expected)), "{sealed:?} {due:?}");
    sealed.len()
}

#[test]
fn the_log_and_its_readers_agree_with_the_model() {
    let seen = RefCell::new(BTreeMap::<&str, usize>::new());
    let count = |what, by: usize| *seen.borrow_mut().entry(what).or_default() += by;
    let start = prop::sample::select(&[0, 7, 1000]);
    let depth = prop::option::weighted(0.25, 0..12u64);

    seeded(150, (start, depth, prop::collection::vec(spec(), 1..70)), |(start, depth, specs)| {
        let headers = grow(start, &specs);
        let mut log = Log::new(depth);
        let mut model = Model::with_depth(depth);
        let mut clients = Vec::<Client>::new();
        let deliver = |log: &mut Log, model: &mut Model, header: &Header| match (
            push(&mut log.writer, header),
            model.push(header),
        ) {
            (Ok(_), Ok(())) => {}
            (Err(WriteError::BelowFinality { .. }), Err(_)) => count("refusals", 1),
            (ours, expected) => panic!("{header:?}: {ours:?}, expected {expected:?}"),
        };

        for (index, (header, spec)) in headers.iter().zip(&specs).enumerate() {
            let first = model.chain.first().cloned();
            deliver(&mut log, &mut model, header);
            count("waits", model.waiting.contains(&header.id).into());
            count("new first blocks", (index > 0 && model.chain.first() != first.as_ref()).into());
            for action in &spec.then {
                match action {
                    Action::Commit => {
                        log.writer.commit().unwrap();
                        check_log(&log, &model);
                    }
                    Action::Restart => {
                        log.writer.commit().unwrap();
                        clients.iter_mut().for_each(|client| client.reader = None);
                        log = log.restart();
                        check_log(&log, &model);
                        count("restarts", 1);
                    }
                    Action::Repeat(which, lib) => {
                        let repeat = which.get(&headers[..=index]);
                        let lib = lib.for_block(repeat.number());
                        deliver(&mut log, &mut model, &Header { lib, ..repeat.clone() });
                    }
                    Action::Join(at, mode) => {
                        log.writer.commit().unwrap();
                        let known = model.blocks.keys().chain(model.base_parent());
                        let known: Vec<_> = known.filter(|id| model.is_linked(id)).collect();
                        let position = at.map(|at| (*at.get(&known)).clone());
                        let mode = *mode;
                        clients.push(Client {
                            reader: None,
                            mode,
                            position,
                            finalized: None,
                            undone: 0,
                        });
                    }
                    Action::Read(which, steps) if !clients.is_empty() => {
                        which.get_mut(&mut clients).read(&log, &model, *steps);
                    }
                    Action::Read(..) => {}
                }
            }
        }

        log.writer.commit().unwrap();
        count("sealed segments", check_log(&log, &model));
        count("reorgs", model.reorgs as usize);
        for client in &mut clients {
            client.read(&log, &model, usize::MAX);
            client.check_caught_up(&model);
            count("undo steps", client.undone);
        }
    });

    // The cases must keep reaching the situations that this test is for.
    let seen = seen.into_inner();
    assert!(seen.len() == 7 && seen.values().all(|count| *count >= 10), "{seen:?}");
}
