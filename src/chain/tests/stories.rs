//! Each test here shows one rule of the log.

use std::ops::RangeInclusive;

use futures_util::FutureExt;

use super::*;
use crate::{
    block::testing::{at, header},
    store::{
        Read,
        kv::{ExtentKey, SegmentKey},
    },
};

/// Makes blocks named `{branch}{number}`. The lowest is the child of `{from}{number - 1}`.
fn run(branch: &str, numbers: RangeInclusive<u64>, from: &str) -> Vec<Header> {
    let start = *numbers.start();
    let block = |n: u64| {
        let parent = format!("{}{}", if n == start { from } else { branch }, n - 1);
        header((n, &format!("{branch}{n}")), (n - 1, &parent), 0)
    };
    numbers.map(block).collect()
}

fn steps(reader: &mut Reader) -> Vec<String> {
    let describe = |step| match step {
        Step::New { block, finalized: false, .. } => format!("new {}", block.header.id.hash),
        Step::New { block, finalized: true, .. } => format!("new final {}", block.header.id.hash),
        Step::Skip(id) => format!("skip to {}", id.hash),
        Step::Undo(block) => format!("undo {}", block.header.id.hash),
        Step::Final(id) => format!("final {}", id.hash),
        Step::Pending(pending) => format!("pending {}", pending.header.id.hash),
    };
    std::iter::from_fn(|| reader.next().unwrap()).map(describe).collect()
}

fn pending_block(id: (u64, &str), parent: (u64, &str)) -> Pending {
    Pending { header: header(id, parent, 0), payload: "pending".into() }
}

#[test]
fn a_reader_on_an_orphan_is_sent_back_to_the_fork() {
    let mut log = Log::new(None);
    log.add(run("a", 1..=3, "a"));
    log.add(run("b", 2..=3, "a"));
    assert_eq!(log.meta().head().unwrap().id, at(3, "a3"), "a tie keeps the head");
    log.add(run("b", 4..=4, "b"));

    let log = log.restart();
    let mut reader = Reader::new(log.chain.clone(), Some(at(3, "a3")), Mode::Accepted);
    assert_eq!(steps(&mut reader), ["undo a3", "undo a2", "new b2", "new b3", "new b4"]);
}

#[test]
fn a_deep_reorg_is_one_synced_write() {
    let mut log = Log::new(None);
    log.add(run("a", 1..=500, "a"));
    log.add(run("b", 2..=500, "a"));
    let syncs = log.chain.store.stats().syncs;
    log.add(run("b", 501..=501, "b"));
    assert_eq!(log.chain.store.stats().syncs, syncs + 1);

    let steps = steps(&mut Reader::new(log.chain.clone(), Some(at(500, "a500")), Mode::Accepted));
    let undos = (2..=500).rev().map(|n| format!("undo a{n}"));
    assert_eq!(steps, undos.chain((2..=501).map(|n| format!("new b{n}"))).collect::<Vec<_>>());
}

#[test]
fn a_reorg_below_finality_is_refused_and_changes_nothing() {
    let mut log = Log::new(Some(1));
    log.add(run("a", 1..=4, "a"));
    log.add(run("b", 3..=4, "a"));
    let meta = log.meta();
    let syncs = log.chain.store.stats().syncs;

    let error = push(&mut log.writer, &header((5, "b5"), (4, "b4"), 5)).unwrap_err();
    assert_eq!(
        error,
        WriteError::BelowFinality {
            block: at(5, "b5"),
            finalized: at(3, "a3"),
            command: log.chain.state().command("rewind --to 2")
        }
    );
    log.writer.commit().unwrap();
    assert_eq!((log.meta(), log.chain.store.stats().syncs), (meta, syncs));
}

#[test]
fn nothing_shows_before_its_commit() {
    let mut log = Log::new(None);
    let mut reader = Reader::new(log.chain.clone(), None, Mode::Accepted);
    push(&mut log.writer, &header((1, "a1"), (0, "a0"), 0)).unwrap();
    assert!(steps(&mut reader).is_empty() && log.meta().head().is_none());
    assert!(reader.changed().now_or_never().is_none());

    log.writer.commit().unwrap();
    assert!(reader.changed().now_or_never().is_some());
    assert_eq!(steps(&mut reader), ["new a1"]);
}

#[test]
fn the_published_head_is_never_behind_what_a_reader_got() {
    let mut log = Log::new(None);
    let unpublished = log.chain.state();
    log.add(run("a", 1..=1, "a"));
    // This recreates the moment between a commit and its publication.
    log.chain.state.send_replace(unpublished);
    assert_eq!(steps(&mut Reader::new(log.chain.clone(), None, Mode::Accepted)), ["new a1"]);
    assert_eq!(log.meta().head().unwrap().id, at(1, "a1"));
}

#[test]
fn a_block_beyond_a_gap_waits_is_reported_and_finalizes_nothing() {
    let mut log = Log::new(None);
    log.add(run("a", 1..=3, "a"));
    log.add([header((9, "b9"), (8, "b8"), 7)]);
    assert_eq!((log.meta().extent.holes, log.meta().finalized()), (vec![4..=8], None));
    assert_eq!(
        log.chain.state().describe_gap().unwrap(),
        format!(
            "block 9 needs parent b8, which is not stored (the head is 3). \
             Fill the gap: blocklog backfill --range 4..8 --chain test --data-dir {} <source>",
            log.folder.path().display()
        )
    );

    let mut log = log.restart();
    log.add(run("b", 3..=8, "a"));
    assert_eq!(log.meta().head().unwrap().id, at(9, "b9"));
    assert_eq!((log.meta().extent.holes, log.meta().finalized()), (vec![], Some(&at(7, "b7"))));
}

#[test]
fn every_hole_around_the_chain_is_listed() {
    let mut log = Log::new(None);
    for numbers in [100..=109, 140..=149, 120..=129, 1..=9, 50..=59, 115..=119] {
        log.add(run("a", numbers, "a"));
    }
    assert_eq!(log.meta().extent.holes, [10..=49, 60..=99, 110..=114, 130..=139]);
    assert_eq!(log.meta().extent.gap.unwrap().missing, at(114, "a114"));
}

#[test]
fn a_refused_branch_does_not_hide_a_later_gap() {
    let mut log = Log::new(Some(1));
    log.add([run("a", 1..=5, "a"), run("b", 3..=7, "b")].concat());
    assert_eq!(log.meta().extent.gap.unwrap().missing, at(2, "b2"));
    assert!(push(&mut log.writer, &header((2, "b2"), (1, "a1"), 0)).is_err());
    log.add(run("a", 20..=21, "a"));
    assert_eq!(log.meta().extent.gap.unwrap().missing, at(19, "a19"));
}

#[test]
fn a_branch_that_passes_below_the_first_block_is_not_called_a_gap() {
    let mut log = Log::new(None);
    log.add([run("a", 10..=11, "a"), run("b", 8..=12, "b")].concat());
    let advice = log.chain.state().describe_gap().unwrap();
    assert!(
        advice.contains("began on a fork that lost") && !advice.contains("--range"),
        "{advice}"
    );
}

#[test]
fn linking_that_a_crash_cut_short_resumes_on_open() {
    let mut log = Log::new(None);
    log.add(run("a", 1..=1, "a"));
    log.add(run("a", 3..=200, "a"));
    // Linking commits as it goes, so only the last of the linked blocks are still uncommitted.
    push(&mut log.writer, &header((2, "a2"), (1, "a1"), 0)).unwrap();
    let stored = log.chain.store.snapshot().get(&ExtentKey(log.chain.key)).unwrap().unwrap();
    assert!(stored.waiting > 0 && !stored.frontier.is_empty(), "{stored:?}");

    let log = log.restart();
    assert_eq!((log.meta().head().unwrap().number(), log.meta().extent.waiting), (200, 0));
    let expected: Vec<_> = (1..=200).map(|n| (StepKind::New, format!("a{n}"))).collect();
    assert_eq!(log.journal(), expected);
}

#[test]
fn a_wrong_parent_number_is_corrected_but_a_changed_parent_is_refused() {
    let mut log = Log::new(None);
    log.add([header((5, "a5"), (0, ""), 0), header((9, "a9"), (8, "a5"), 0)]);
    assert_eq!(log.meta().head().unwrap().parent, at(5, "a5"));
    assert_eq!(push(&mut log.writer, &header((9, "a9"), (8, "a5"), 0)), Ok(Outcome::Repeat));
    let lie = push(&mut log.writer, &header((9, "a9"), (5, "x5"), 0));
    assert!(matches!(lie, Err(WriteError::ParentChanged { .. })));

    log.add([header((20, "a20"), (0, "a12"), 0), header((12, "a12"), (0, "a9"), 0)]);
    assert_eq!(log.meta().head().unwrap().parent, at(12, "a12"));
}

#[test]
fn a_pending_block_shows_only_at_the_head_and_only_on_its_parent() {
    let mut log = Log::new(None);
    log.writer.pending_block(pending_block((2, "p"), (1, "a1")));
    log.add(run("a", 1..=1, "a"));
    let mut reader = Reader::new(log.chain.clone(), None, Mode::Pending);
    assert_eq!(steps(&mut reader), ["new a1", "pending p"]);
    assert_eq!(steps(&mut Reader::new(log.chain.clone(), None, Mode::Accepted)), ["new a1"]);

    log.writer.pending_block(pending_block((3, "q"), (2, "a2")));
    log.add([]);
    assert!(steps(&mut reader).is_empty(), "its parent has not come yet");
    log.add(run("a", 2..=2, "a"));
    assert_eq!(steps(&mut reader), ["new a2", "pending q"]);
    log.add(run("a", 3..=3, "a"));
    assert_eq!(steps(&mut reader), ["new a3"]);
}

#[test]
fn positions_outside_the_stored_chain_say_what_is_wrong() {
    let mut log = Log::new(None);
    log.add([header((10, "a10"), (9, "a9"), 0), header((13, "a13"), (10, "a10"), 0)]);
    let snapshot = log.chain.snapshot().unwrap();
    assert_eq!(snapshot.locate_height(9), Ok(Some(at(9, "a9"))));
    assert_eq!(snapshot.locate_height(12), Ok(Some(at(10, "a10"))));
    assert_eq!(snapshot.locate_height(3), Err(log.chain.state().missing(4..=9)));
    for number in [14, u64::MAX] {
        let above = || PositionError::AboveHead { number, head: Some(at(13, "a13")) };
        assert_eq!(snapshot.locate_height(number), Err(above()));
        assert_eq!(snapshot.locate(number, |_| true), Err(above()));
    }
    let canonical = Some(at(10, "a10"));
    assert_eq!(
        snapshot.locate(10, |_| false),
        Err(PositionError::UnknownHash { number: 10, canonical })
    );
}

#[test]
fn a_segment_is_the_same_however_its_blocks_arrived() {
    let segment = |blocks: Vec<Header>| {
        let mut log = Log::new(Some(0));
        log.add(blocks);
        log.chain.store.snapshot().get(&SegmentKey(log.chain.key, 4)).unwrap().unwrap()
    };
    let blocks = run("a", 3..=8, "a");
    let backwards = blocks.iter().rev().map(|header| Header { lib: 2, ..header.clone() }).collect();
    let mut retimed = blocks.clone();
    retimed[2].timestamp_nanos += 1;

    let expected = segment(blocks);
    assert_eq!(segment(backwards), expected);
    assert_ne!(segment(retimed).checksum, expected.checksum);
}

#[test]
fn chains_share_a_store_and_nothing_else() {
    let mut log = Log::new(None);
    let other = ChainSettings { chain_id: Some(137), ..settings("other") };
    let mut writer = ChainWriter::open(log.chains.ensure(&other).unwrap(), None).unwrap();
    push(&mut writer, &header((1, "x1"), (0, "x0"), 1)).unwrap();
    writer.commit().unwrap();
    drop(writer);
    log.add(run("a", 1..=2, "a"));

    let mut log = log.restart();
    let read = |name| {
        steps(&mut Reader::new(log.chains.find(name).unwrap().clone(), None, Mode::Accepted))
    };
    assert_eq!(read("137"), ["new final x1"]);
    assert_eq!(read("test"), ["new a1", "new a2"]);

    let taken = log.chains.ensure(&ChainSettings { chain_id: Some(137), ..settings("test") });
    assert!(matches!(taken, Err(SetupError::ChainIdTaken { .. })));
    let changed = log.chains.ensure(&ChainSettings { chain_id: Some(1), ..other });
    assert!(matches!(changed, Err(SetupError::Mismatch { stored: 137, asked: 1, .. })));
    assert!(matches!(ChainWriter::open(log.chain.clone(), None), Err(SetupError::TwoWriters(_))));
}
