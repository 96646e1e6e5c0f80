//! Writes a chain's canonical blocks in the formats that Firehose tools read.

use std::{
    fs::{self, File},
    io::{self, Write},
    ops::{Range, RangeInclusive},
    path::Path,
};

use rayon::prelude::*;

use super::{MaintainError, by_segment};
use crate::{
    archive::Needs,
    block::Header,
    chain::Chain,
    ingest::{dbin, fire, input},
    progress::{Progress, Unit},
    ranges::{half_open, overlap},
    simulate,
    store::{Direction, kv::StoredBlock},
    text,
};

const BUNDLE_BLOCKS: u64 = 100;
const LEVEL: i32 = 3;
/// How much of a hash's end goes into a one-block file's name.
const NAME_HASH_LEN: usize = 16;

pub struct Export<'a> {
    chain: &'a Chain,
    /// From the first block to be written to just past the last.
    pub numbers: Range<u64>,
    final_end: u64,
    progress: &'a Progress,
}

impl<'a> Export<'a> {
    /// An end that was left open is the chain's own. Any other missing block is an error.
    pub fn new(
        chain: &'a Chain,
        range: &RangeInclusive<u64>,
        progress: &'a Progress,
    ) -> Result<Self, MaintainError> {
        let view = chain.view()?;
        let stored = view.tip.first().zip(view.tip.head());
        let stored = stored.map_or(0..0, |(first, head)| first.number()..head.number() + 1);
        let numbers = overlap(&half_open(range), &stored);
        let is_beyond = *range.end() < u64::MAX && *range.end() >= stored.end;
        if numbers.is_empty() || is_beyond {
            return Err(MaintainError::Refused(match stored.is_empty() {
                true => format!("chain {} has no blocks", chain.name()),
                false => format!("--range must be within {}..{}", stored.start, stored.end - 1),
            }));
        }
        view.check_start(Some(*range.start()).filter(|start| *start > 0).unwrap_or(numbers.start))?;
        let stretch = view.tip.stretch_at(numbers.start).unwrap_or_default();
        if stretch.end < numbers.end {
            view.check_start(stretch.end)?;
        }
        progress.begin(Some(numbers.end - numbers.start), Unit::Blocks);
        let final_end = view.tip.finalized().map_or(0, |block| block.number + 1);
        Ok(Self { chain, numbers, final_end, progress })
    }

    /// The highest final block vouches for itself, so that an import ends with the same finality.
    fn header(&self, block: &StoredBlock) -> Header {
        let is_top = block.header.number() + 1 == self.final_end.min(self.numbers.end);
        let lib = if is_top { block.header.number() } else { block.header.valid_lib() };
        Header { lib: lib.min(self.final_end.saturating_sub(1)), ..block.header.clone() }
    }

    pub fn fire(&self, out: &mut impl Write) -> Result<(), MaintainError> {
        let failed = || MaintainError::io("write the output");
        let record = &self.chain.state().record;
        let node = if record.simulated { simulate::NODE_NAME } else { "blocklog" };
        let payload_type = record.payload_type.as_deref().unwrap_or_default();
        fire::write_init(out, payload_type, node).map_err(failed())?;
        let mut ahead = self.chain.read_ahead(Needs::PAYLOAD, self.numbers.end);
        for (numbers, blocks) in by_segment(self.chain, self.numbers.clone()) {
            for block in blocks? {
                ahead.reach(block.header.number());
                let payload = self.chain.stored_payload(&block)?;
                fire::write_block(out, &self.header(&block), &payload).map_err(failed())?;
            }
            self.progress.advance(numbers.end - numbers.start);
        }
        Ok(())
    }

    /// Final blocks go into bundles. The others go into one-block files, because a bundle would
    /// declare them final.
    pub fn dbin(&self, folder: &Path) -> Result<(), MaintainError> {
        fs::create_dir_all(folder).map_err(cannot_write(folder))?;
        let finals = overlap(&self.numbers, &(0..self.final_end));
        let bundles = finals.start / BUNDLE_BLOCKS..finals.end.div_ceil(BUNDLE_BLOCKS);
        let path = |index: u64| folder.join(format!("{:010}.dbin.zst", index * BUNDLE_BLOCKS));
        let bundle = |index: u64| {
            let base = index * BUNDLE_BLOCKS;
            let numbers = overlap(&finals, &(base..base + BUNDLE_BLOCKS));
            let blocks = self.chain.view()?.blocks(numbers.clone(), Direction::Up, usize::MAX)?;
            self.file(&path(index), &blocks)?;
            self.progress.advance(numbers.end - numbers.start);
            Ok::<_, MaintainError>(())
        };
        if !finals.is_empty() {
            [bundles.start, bundles.end - 1]
                .into_iter()
                .try_for_each(|index| check_covered(&path(index), &finals))?;
            bundles.into_par_iter().try_for_each(bundle)?;
        }
        let rest = self.numbers.start.max(self.final_end)..self.numbers.end;
        for (numbers, blocks) in by_segment(self.chain, rest) {
            blocks?.par_iter().try_for_each(|block| {
                let name = one_block_name(&self.header(block));
                self.file(&folder.join(name), std::slice::from_ref(block))
            })?;
            self.progress.advance(numbers.end - numbers.start);
        }
        Ok(())
    }

    fn file(&self, path: &Path, blocks: &[StoredBlock]) -> Result<(), MaintainError> {
        write_whole(path, true, |out| {
            let mut bytes = Vec::new();
            dbin::put_header(&mut bytes, &self.chain.type_url());
            let end = blocks.last().map_or(0, |last| last.header.number() + 1);
            let mut ahead = self.chain.read_ahead(Needs::PAYLOAD, end);
            for block in blocks {
                ahead.reach(block.header.number());
                out.write_all(&std::mem::take(&mut bytes)).map_err(cannot_write(path))?;
                let payload = self.chain.stored_payload(block)?;
                dbin::put_block(&mut bytes, &self.header(block), self.chain.type_url(), payload);
            }
            out.write_all(&bytes).map_err(cannot_write(path))
        })
    }
}

/// A partial bundle must not replace one that holds other blocks, which may be their only copy.
fn check_covered(path: &Path, numbers: &Range<u64>) -> Result<(), MaintainError> {
    let existing = File::open(path).and_then(input::decompressed).ok();
    match existing.and_then(|file| dbin::survey(file, true).ok()?.numbers) {
        Some((lowest, highest)) if lowest < numbers.start || highest >= numbers.end => {
            Err(MaintainError::Refused(format!(
                "{} holds blocks {lowest}..{highest}, and would lose some. Widen --range to cover them, or \
                 export to another folder",
                path.display()
            )))
        }
        _ => Ok(()),
    }
}

/// Hashes are a source's text, so only their letters and digits go into a name.
fn one_block_name(header: &Header) -> String {
    let [id, parent] = [&header.id, &header.parent].map(|block| {
        let plain: String =
            block.hash.as_str().chars().filter(char::is_ascii_alphanumeric).collect();
        plain[plain.len().saturating_sub(NAME_HASH_LEN)..].to_owned()
    });
    format!("{:010}-{id}-{parent}-{}-blocklog.dbin.zst", header.number(), header.lib)
}

/// The file appears under its name only once it is whole and durable.
pub fn write_whole(
    path: &Path,
    compress: bool,
    write: impl FnOnce(&mut dyn Write) -> Result<(), MaintainError>,
) -> Result<(), MaintainError> {
    let partial = path.with_added_extension("partial");
    let file = File::create(&partial).map_err(cannot_write(path))?;
    let mut out = io::BufWriter::new(&file);
    if compress {
        let mut encoder = zstd::Encoder::new(&mut out, LEVEL).map_err(cannot_write(path))?;
        encoder.include_checksum(true).map_err(cannot_write(path))?;
        write(&mut encoder)?;
        encoder.finish().map_err(cannot_write(path))?;
    } else {
        write(&mut out)?;
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let done = out.flush().and_then(|()| file.sync_all()).and_then(|()| fs::rename(partial, path));
    done.and_then(|()| File::open(folder)?.sync_all()).map_err(cannot_write(path))
}

fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> MaintainError {
    MaintainError::io(format!("write {}", text::printable(path.as_os_str().as_encoded_bytes())))
}
