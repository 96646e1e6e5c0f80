//! Writes bundles and one-block files in the layout that firehose-core uses.
//!
//! Its merger and readers assume that every bundle is complete and final, and they fail on any
//! other file among the bundles. So a bundle is written only if all its numbers are final and
//! within the export. The other blocks go into one-block files in another folder, from which the
//! merger can make the remaining bundles.

use std::{
    fs::{self, File},
    ops::Range,
    path::{Path, PathBuf},
};

use rayon::prelude::*;

use super::{
    Compression, Export,
    file::{cannot_write, write_whole},
};
use crate::{
    archive::Projection,
    block::Header,
    ingest::{dbin, input},
    maintain::{MaintainError, by_segment},
    ranges::overlap,
    store::{Direction, kv::StoredBlock},
};

const BUNDLE_BLOCKS: u64 = 100;
const EXTENSION: &str = ".dbin.zst";
/// How many of a hash's last characters go into a one-block file's name.
const NAME_HASH_LEN: usize = 16;

/// How many files an export wrote to one folder.
pub struct Written {
    pub folder: PathBuf,
    pub files: u64,
}

impl Export<'_> {
    /// Exports the blocks as dbin files. It returns what was written as bundles, and then what was
    /// written as one-block files. With `resumes`, it keeps the bundles that are there already.
    pub fn dbin(
        &self,
        output: &Path,
        one_blocks: Option<&Path>,
        resumes: bool,
    ) -> Result<[Written; 2], MaintainError> {
        let bundled = self.bundled();
        let rest = match bundled.is_empty() {
            true => [self.numbers.clone(), 0..0],
            false => [self.numbers.start..bundled.start, bundled.end..self.numbers.end],
        };
        let has_rest = rest.iter().any(|numbers| !numbers.is_empty());
        let [bundles, singles] = self.folders(output, one_blocks, has_rest)?;

        for numbers in rest.iter().filter(|numbers| !numbers.is_empty()) {
            self.check_not_partial(&bundles, numbers.start)?;
            self.check_not_partial(&bundles, numbers.end - 1)?;
        }

        let mut files = [0, 0];
        if !bundled.is_empty() {
            files[0] = self.write_bundles(&bundles, bundled, resumes)?;
        }
        for numbers in rest.into_iter().filter(|numbers| !numbers.is_empty()) {
            files[1] += self.write_one_block_files(&singles, numbers)?;
        }
        Ok([
            Written { folder: bundles, files: files[0] },
            Written { folder: singles, files: files[1] },
        ])
    }

    /// Returns the numbers that fill complete and final bundles.
    fn bundled(&self) -> Range<u64> {
        let base = |number: u64| number / BUNDLE_BLOCKS * BUNDLE_BLOCKS;
        let start = base(self.numbers.start).max(self.whole_from.next_multiple_of(BUNDLE_BLOCKS));
        start..base(self.numbers.end.min(self.final_end))
    }

    /// Chooses the folders for bundles and for one-block files. Bundles go straight into `output`
    /// if that is clearly what the user means. Otherwise `output` gets a subfolder for each.
    fn folders(
        &self,
        output: &Path,
        one_blocks: Option<&Path>,
        has_rest: bool,
    ) -> Result<[PathBuf; 2], MaintainError> {
        let [bundles, singles] =
            [dbin::BUNDLES_FOLDER, dbin::ONE_BLOCKS_FOLDER].map(|name| output.join(name));
        let is_split = bundles.is_dir() || singles.is_dir();
        let holds_bundles = !is_split && holds_bundles(output);
        match one_blocks {
            Some(singles) if resolved(singles).starts_with(resolved(output)) => {
                Err(MaintainError::Refused(format!(
                    "--one-blocks must be outside {}, because Firehose's merger fails on any other \
                     file among the bundles",
                    output.display()
                )))
            }
            Some(singles) => Ok([output.to_owned(), singles.to_owned()]),
            None if holds_bundles && has_rest => Err(MaintainError::Refused(format!(
                "{} holds bundles, and some of the blocks do not fill a final bundle. Name a folder \
                 for them with --one-blocks, or give a --range of whole bundles",
                output.display()
            ))),
            None if holds_bundles || self.has_end && !has_rest && !is_split => {
                Ok([output.to_owned(), singles])
            }
            None => Ok([bundles, singles]),
        }
    }

    /// Fails if the folder's bundle for this number lacks blocks that the chain has, or ends early
    /// at the chain's final block. Earlier releases wrote such bundles, and the merger would take
    /// them for complete.
    fn check_not_partial(&self, folder: &Path, number: u64) -> Result<(), MaintainError> {
        let base = number / BUNDLE_BLOCKS * BUNDLE_BLOCKS;
        let path = folder.join(format!("{base:010}{EXTENSION}"));
        let Some((lowest, highest)) = numbers_in(&path) else { return Ok(()) };
        let stored =
            self.chain.snapshot()?.blocks(base..base + BUNDLE_BLOCKS, Direction::Up, usize::MAX)?;
        let lacks_any = stored.iter().any(|it| !(lowest..=highest).contains(&it.header.number()));
        if lacks_any || highest + 1 == self.final_end && self.final_end < base + BUNDLE_BLOCKS {
            return Err(MaintainError::Refused(format!(
                "{} holds only blocks {lowest}..{highest}, and Firehose's merger would take it for a \
                 complete bundle. Delete it, and export again",
                path.display()
            )));
        }
        Ok(())
    }

    fn write_bundles(
        &self,
        folder: &Path,
        numbers: Range<u64>,
        resumes: bool,
    ) -> Result<u64, MaintainError> {
        let path = |base: u64| folder.join(format!("{base:010}{EXTENSION}"));
        for base in [numbers.start, numbers.end - BUNDLE_BLOCKS] {
            check_covered(&path(base), &numbers)?;
        }
        fs::create_dir_all(folder).map_err(cannot_write(folder))?;
        let indexes = numbers.start / BUNDLE_BLOCKS..numbers.end / BUNDLE_BLOCKS;
        indexes.clone().into_par_iter().try_for_each(|index| {
            let base = index * BUNDLE_BLOCKS;
            let numbers = overlap(&self.numbers, &(base..base + BUNDLE_BLOCKS));
            let blocks =
                self.chain.snapshot()?.blocks(numbers.clone(), Direction::Up, usize::MAX)?;
            // A file gets its name only once it is whole, but earlier releases cut short those at the ends.
            let is_inner = indexes.start < index && index + 1 < indexes.end;
            if !(resumes && is_inner && path(base).exists()) {
                self.file(&path(base), &blocks, |block| self.header(block))?;
            }
            self.progress.advance(numbers.end - numbers.start);
            Ok::<_, MaintainError>(())
        })?;
        Ok(indexes.end - indexes.start)
    }

    fn write_one_block_files(
        &self,
        folder: &Path,
        numbers: Range<u64>,
    ) -> Result<u64, MaintainError> {
        // Outside a bundle, a block counts as final only if its own `lib_num` says so.
        let header = |block: &StoredBlock| match block.header.number() {
            lib if lib < self.final_end => Header { lib, ..block.header.clone() },
            _ => self.header(block),
        };
        fs::create_dir_all(folder).map_err(cannot_write(folder))?;
        let mut files = 0;
        for (numbers, blocks) in by_segment(self.chain, numbers) {
            let blocks = blocks?;
            blocks.par_iter().try_for_each(|block| {
                let path = folder.join(one_block_name(&header(block)));
                self.file(&path, std::slice::from_ref(block), header)
            })?;
            files += blocks.len() as u64;
            self.progress.advance(numbers.end - numbers.start);
        }
        Ok(files)
    }

    fn file(
        &self,
        path: &Path,
        blocks: &[StoredBlock],
        header: impl Fn(&StoredBlock) -> Header,
    ) -> Result<(), MaintainError> {
        write_whole(path, Compression::Zstd, |out| {
            let mut bytes = Vec::new();
            let type_url = dbin::type_url(self.chain);
            dbin::put_header(&mut bytes, &type_url);
            let end = blocks.last().map_or(0, |last| last.header.number() + 1);
            let mut prefetcher = self.chain.prefetcher(Projection::PAYLOAD, end);
            for block in blocks {
                prefetcher.reach(block.header.number());
                out.write_all(&std::mem::take(&mut bytes)).map_err(cannot_write(path))?;
                let payload = self.chain.stored_payload(block)?;
                dbin::put_block(&mut bytes, &header(block), type_url.clone(), payload);
            }
            out.write_all(&bytes).map_err(cannot_write(path))
        })
    }
}

fn holds_bundles(folder: &Path) -> bool {
    let is_bundle =
        |name: &str| name.strip_suffix(EXTENSION).is_some_and(|base| base.parse::<u64>().is_ok());
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| entry.file_name().to_str().is_some_and(is_bundle))
}

/// Makes a path absolute, and resolves symbolic links in the part of it that exists.
fn resolved(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolve = |existing: &Path| {
        let mut resolved = existing.canonicalize().ok()?;
        for part in path.strip_prefix(existing).ok()? {
            if part == ".." {
                resolved.pop();
            } else {
                resolved.push(part);
            }
        }
        Some(resolved)
    };
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.clone())
}

/// Fails if an existing bundle holds blocks outside the exported numbers. Replacing it could
/// destroy their only copy.
fn check_covered(path: &Path, numbers: &Range<u64>) -> Result<(), MaintainError> {
    match numbers_in(path) {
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

/// Returns the name of a block's one-block file. A hash is arbitrary text from a source, so only
/// its letters and digits are used.
fn one_block_name(header: &Header) -> String {
    let [id, parent] = [&header.id, &header.parent].map(|block| {
        let plain: String =
            block.hash.as_str().chars().filter(char::is_ascii_alphanumeric).collect();
        plain[plain.len().saturating_sub(NAME_HASH_LEN)..].to_owned()
    });
    format!("{:010}-{id}-{parent}-{}-blocklog{EXTENSION}", header.number(), header.lib)
}

/// Returns the lowest and highest numbers in a bundle, if it exists and can be read.
fn numbers_in(path: &Path) -> Option<(u64, u64)> {
    dbin::survey(File::open(path).and_then(input::decompressed).ok()?, true).ok()?.numbers
}
