//! Checks an era file from end to end, before any of its blocks is stored.

use std::{collections::BTreeSet, fs::File};

use alloy_primitives::U256;
use bytes::Bytes;
use rayon::prelude::*;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{EraError, Name, accumulator, layout::Layout};
use crate::{
    kinds::evm::{
        consensus::{RawBlock, decode},
        pb,
    },
    ranges::Ranges,
    store::kv::Evidence,
};

/// What is known of a file whose checks have all held.
pub struct Survey {
    /// The blocks that are to be stored, in order.
    pub blocks: Vec<Surveyed>,
    pub evidence: Evidence,
    pub chain_id: Option<u64>,
}

pub struct Surveyed {
    /// Its place in the file.
    pub place: usize,
    pub header: pb::BlockHeader,
    pub header_len: usize,
    /// The size of its body and receipts, decompressed.
    pub bytes: usize,
    /// A checksum of the same, which shows that the second reading gets what was checked.
    pub checksum: u64,
}

/// A block's body and receipts, decompressed.
pub struct Content {
    body: Bytes,
    receipts: Bytes,
    are_slim: bool,
}

impl Content {
    pub fn read(file: &File, layout: &Layout, place: usize) -> Result<Self, EraError> {
        let receipts = layout.receipts[place];
        Ok(Self {
            body: layout.bodies[place].decompress(file)?,
            receipts: receipts.decompress(file)?,
            are_slim: receipts.is_slim(),
        })
    }

    pub fn checksum(&self) -> u64 {
        xxh3_64_with_seed(&self.receipts, xxh3_64(&self.body))
    }

    pub fn split(&self, number: u64) -> Result<RawBlock<'_>, EraError> {
        RawBlock::split(&self.body, &self.receipts, self.are_slim)
            .map_err(|error| EraError::in_block(number, error))
    }
}

/// Checks that the headers link, and that they match the accumulator and the file's name. Then it
/// checks the body and receipts of each wanted block against its header.
pub fn survey(
    file: &File,
    layout: &Layout,
    name: Option<&Name>,
    wanted: &Ranges,
) -> Result<Survey, EraError> {
    let headers = in_order(
        (0..layout.headers.len()).into_par_iter().map(|place| header(file, layout, place)),
    )?;
    for pair in headers.windows(2) {
        let [(parent, _), (child, _)] = pair else { continue };
        if child.parent_hash != parent.hash {
            return Err(EraError::in_block(child.number, "its parent is not the block before it"));
        }
    }
    let root = check_accumulator(file, layout, &headers)?;
    if let Some((name, (last, _))) = name.zip(headers.last()) {
        let is_named = |hash: &[u8]| hash.starts_with(&name.hash);
        if !name.numbers().contains(&layout.first)
            || !(is_named(&last.hash) || root.is_some_and(|it| is_named(&it)))
        {
            return Err(EraError::damaged(
                "its blocks are not those that the epoch and the hash in its name stand for",
            ));
        }
    }

    let wanted = headers
        .into_par_iter()
        .enumerate()
        .filter(|(_, (header, _))| wanted.contains(header.number));
    let checked = in_order(wanted.map(|(place, (header, header_len))| {
        let content = Content::read(file, layout, place)?;
        let raw = content.split(header.number)?;
        let held = raw.check(&header).map_err(|check| {
            EraError::in_block(header.number, format_args!("it fails the {check} check"))
        })?;
        let bytes = content.body.len() + content.receipts.len();
        let block = Surveyed { place, header, header_len, bytes, checksum: content.checksum() };
        Ok((block, held, raw.chain_id()))
    }))?;
    let mut evidence = Evidence::default();
    for check in BTreeSet::from_iter(checked.iter().flat_map(|(_, held, _)| held)) {
        evidence.add(check, []);
    }
    let chain_id = checked.iter().find_map(|(_, _, chain_id)| *chain_id);
    let blocks = checked.into_iter().map(|(block, ..)| block).collect();
    Ok(Survey { blocks, evidence, chain_id: chain_id.or(name.and_then(Name::chain_id)) })
}

/// Collects the results of parallel work. Of several errors, it always returns the first.
fn in_order<T: Send>(
    results: impl ParallelIterator<Item = Result<T, EraError>>,
) -> Result<Vec<T>, EraError> {
    results.collect::<Vec<_>>().into_iter().collect()
}

/// Reads a header with its total difficulty, and returns the length of its encoding too.
fn header(
    file: &File,
    layout: &Layout,
    place: usize,
) -> Result<(pb::BlockHeader, usize), EraError> {
    const MAX_BYTES: usize = 16 << 10;
    let number = layout.first + place as u64;
    let encoded = layout.headers[place].decompress(file)?;
    if encoded.len() > MAX_BYTES {
        return Err(EraError::in_block(
            number,
            format_args!("its header is over {MAX_BYTES} bytes"),
        ));
    }
    let mut header = decode::header(&encoded).map_err(|error| EraError::in_block(number, error))?;
    if header.number != number {
        return Err(EraError::in_block(
            number,
            format_args!("its header has the number {}", header.number),
        ));
    }
    if let Some(record) = layout.total_difficulties.get(place) {
        let mut bytes = record.read(file)?;
        if bytes.len() != U256::BYTES {
            return Err(EraError::in_block(number, "its total difficulty is not 32 bytes"));
        }
        bytes.reverse();
        let zeros = bytes.iter().take_while(|byte| **byte == 0).count();
        header.total_difficulty = Some(pb::BigInt { bytes: bytes.split_off(zeros).into() });
    }
    // A proof ties the header to the beacon chain. It is not used, but it must not be damaged.
    layout.proofs.get(place).map(|record| record.decompress(file)).transpose()?;
    Ok((header, encoded.len()))
}

/// Checks the total difficulties and the accumulator, and returns that if the file has one.
fn check_accumulator(
    file: &File,
    layout: &Layout,
    headers: &[(pb::BlockHeader, usize)],
) -> Result<Option<Vec<u8>>, EraError> {
    let wide = |value: &Option<pb::BigInt>| U256::try_from_be_slice(&value.as_ref()?.bytes);
    let mut blocks = Vec::<([u8; 32], U256)>::new();
    let mut mined = 0;
    for (header, _) in headers {
        let Some(total) = wide(&header.total_difficulty) else { break };
        let own = wide(&header.difficulty).unwrap_or_default();
        if blocks.last().is_some_and(|(_, before)| before.checked_add(own) != Some(total)) {
            return Err(EraError::in_block(header.number, "its total difficulty does not add up"));
        }
        blocks.push((header.hash[..].try_into().unwrap_or_default(), total));
        mined = if own.is_zero() { mined } else { blocks.len() };
    }
    let Some(stored) = layout.accumulator.map(|record| record.read(file)).transpose()? else {
        return Ok(None);
    };
    // In the epoch of the merge, the accumulator covers only the blocks that were mined.
    let covers = |count: usize| accumulator::root(&blocks[..count])[..] == stored;
    match covers(blocks.len()) || covers(mined) {
        true => Ok(Some(stored)),
        // Without total difficulties it cannot be checked, and so vouches for nothing.
        false if blocks.is_empty() => Ok(None),
        false => Err(EraError::damaged("its blocks do not match its accumulator")),
    }
}
