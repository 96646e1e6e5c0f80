//! The first pass over a dbin file. It checks the file, and decides how far to trust each block.

use std::{
    collections::{HashMap, HashSet},
    io::BufRead,
};

use super::{
    DbinError,
    frames::{Frame, Frames},
};
use crate::{block::Header, chain::Trust};

/// The most blocks in a bundle. There is a limit because a bundle's headers are held in memory.
const MAX_BUNDLE_BLOCKS: usize = 1_000_000;

/// What the first pass found out about a file.
pub struct Survey {
    /// The trust of each block, in file order. `None` means that the block is on a fork that lost,
    /// and is left out.
    pub(super) verdicts: Vec<Option<Trust>>,
    /// The lowest and highest block numbers in the file, unless it has no blocks.
    pub numbers: Option<(u64, u64)>,
}

/// Reads a whole dbin stream, which may be several files joined together. A part with only one
/// block counts as a one-block file, unless the file is named as a bundle. Such a block is final
/// only if its own `lib_num` says so.
pub fn survey(input: impl BufRead, is_named_bundle: bool) -> Result<Survey, DbinError> {
    let mut frames = Frames::new(input);
    let mut verdicts = Vec::new();
    let mut part = Vec::new();
    let mut numbers = None;
    loop {
        let frame = frames.next()?;
        if let Some(Frame::Block(block)) = frame {
            if part.len() == MAX_BUNDLE_BLOCKS {
                let cause = format!("a bundle holds at most {MAX_BUNDLE_BLOCKS} blocks");
                return Err(DbinError::Damaged((verdicts.len() + part.len()) as u64, cause));
            }
            let number = block.header.number();
            let (lowest, highest) = numbers.unwrap_or((number, number));
            numbers = Some((number.min(lowest), number.max(highest)));
            part.push(block.header);
            continue;
        }
        match &part[..] {
            [block] if !is_named_bundle => {
                // A `lib_num` of 0 is what a block with no finality has.
                let is_final = block.lib == block.number() && block.lib > 0;
                verdicts.push(Some(if is_final { Trust::Final } else { Trust::Offered }));
            }
            _ => verdicts.extend(classify(&part)),
        }
        part.clear();
        if frame.is_none() {
            return Ok(Survey { verdicts, numbers });
        }
    }
}

/// Decides the trust of each block of a bundle. The canonical blocks are the ancestors of the
/// highest block. If several blocks share that height, only the next bundle can tell which one
/// wins, so their branches are left to fork choice. On a chain that skips numbers a lower branch
/// may also win, so there every branch is left to fork choice.
fn classify(blocks: &[Header]) -> Vec<Option<Trust>> {
    let by_hash: HashMap<_, _> = blocks.iter().map(|block| (&block.id.hash, block)).collect();
    let mut by_height: Vec<_> = by_hash.values().copied().collect();
    by_height.sort_by_key(|block| block.number());
    let parent = |block: &&Header| {
        by_hash.get(&block.parent.hash).copied().filter(|parent| parent.number() < block.number())
    };

    let skips =
        by_height.iter().any(|it| parent(it).is_some_and(|up| up.number() + 1 < it.number()));
    let parents: HashSet<_> = blocks.iter().map(|block| &block.parent.hash).collect();

    // Below a gap in the bundle, the highest block that is left starts a run of its own.
    let mut verdicts = HashMap::new();
    while let Some(top) = by_height.last().map(|block| block.number()) {
        let mut branches = by_height.split_off(by_height.partition_point(|b| b.number() < top));
        if skips {
            let root = std::iter::successors(branches.first().copied(), parent)
                .last()
                .map_or(top, Header::number);
            let is_leaf =
                |block: &&Header| block.number() > root && !parents.contains(&block.id.hash);
            branches.extend(by_height.iter().copied().filter(is_leaf));
        }
        let mut lowest = top;
        let mut has_lost_branch = false;
        while let Some(highest) = (0..branches.len()).max_by_key(|index| branches[*index].number())
        {
            let is_shared = branches.len() == 1 && !has_lost_branch;
            let trust = if is_shared { Trust::Final } else { Trust::Offered };
            let block = branches.swap_remove(highest);
            verdicts.insert(&block.id.hash, trust);
            lowest = block.number();
            has_lost_branch |= parent(&block).is_none();
            branches.extend(parent(&block).filter(|parent| !branches.contains(parent)));
        }
        by_height.truncate(by_height.partition_point(|block| block.number() < lowest));
    }
    blocks.iter().map(|block| verdicts.get(&block.id.hash).copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::testing::header;

    /// Each block is its hash and its parent's, whose digit is the number.
    fn verdicts(blocks: &str) -> String {
        let at = |name: &'_ str| name[1..].parse::<u64>().unwrap();
        let block = |pair: &str| {
            let (id, parent) = pair.split_once('<').unwrap();
            header((at(id), id), (at(parent), parent), 0)
        };
        let mark = |verdict| match verdict {
            Some(Trust::Final) => 'F',
            Some(_) => 'o',
            None => '-',
        };
        classify(&Vec::from_iter(blocks.split(' ').map(block))).into_iter().map(mark).collect()
    }

    #[test]
    fn only_the_ancestors_of_the_highest_block_are_final() {
        assert_eq!(verdicts("a1<a0 b2<a1 a2<a1 b3<b2 a3<a2 a4<a3"), "F-F-FF");
        assert_eq!(verdicts("b1<b0 a1<a0 a2<a1 a2<a1"), "-FFF");
        assert_eq!(verdicts("a1<a0 a2<a1 a5<a4 a6<a5"), "FFFF");
    }

    #[test]
    fn a_tie_at_the_top_is_left_open() {
        assert_eq!(verdicts("a1<a0 a2<a1 b2<a1 a3<a2 b3<b2"), "Foooo");
        assert_eq!(verdicts("a1<a0 b1<b0"), "oo");
        assert_eq!(verdicts("a1<a0 a2<a1 a3<a2 b5<a2"), "FFoo");
    }
}
