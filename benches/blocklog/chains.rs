//! Chains to measure with: the real blocks repeated under new numbers, and a long one of tiny blocks.

use std::{
    io::{BufWriter, Write},
    ops::Range,
    process::{Command, Stdio},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use tempfile::TempDir;

use crate::{data, evm, measure};

pub const FIRST: u64 = 20_000_000;
const SEGMENT: u64 = 1000;
/// In the sparse chain, contract 0 has a log in one block of this many.
pub const SPARSE_EVERY: u64 = 10_000;

pub struct Mainnet {
    pub payloads: Vec<Vec<u8>>,
    encoded: Vec<String>,
}

impl Mainnet {
    pub fn load() -> anyhow::Result<Self> {
        let file = data::real(data::ETHEREUM).context("this workload needs the real blocks")?;
        let payloads: Vec<_> =
            data::blocks(&file).into_iter().map(|(_, payload)| payload).collect();
        let encoded =
            payloads.iter().map(|it| base64_simd::STANDARD.encode_to_string(it)).collect();
        Ok(Self { payloads, encoded })
    }

    /// How many blocks make this many passes over the real ones.
    pub fn blocks(&self, passes: u64) -> u64 {
        passes * self.payloads.len() as u64
    }

    pub fn payload(&self, index: u64) -> &[u8] {
        &self.payloads[index as usize % self.payloads.len()]
    }

    pub fn megabytes(&self, blocks: u64) -> f64 {
        (0..blocks).map(|index| self.payload(index).len() as f64 / 1e6).sum()
    }

    /// A line with no newline.
    pub fn write_line(&self, index: u64, out: &mut impl Write) -> std::io::Result<()> {
        let number = FIRST + index;
        let text = &self.encoded[index as usize % self.encoded.len()];
        let parent = number - 1;
        let lib = number - 64;
        let nanos = number * 12_000_000_000;
        out.write_all(
            format!("FIRE BLOCK {number} {number:064x} {parent} {parent:064x} {lib} {nanos} ")
                .as_bytes(),
        )?;
        out.write_all(text.as_bytes())
    }

    pub fn write_lines(&self, indexes: Range<u64>, out: &mut impl Write) -> anyhow::Result<()> {
        out.write_all(evm::INIT.as_bytes())?;
        for index in indexes {
            self.write_line(index, out)?;
            out.write_all(b"\n")?;
        }
        Ok(())
    }

    pub fn write_payloads(&self, blocks: u64, out: &mut impl Write) -> anyhow::Result<()> {
        Ok((0..blocks).try_for_each(|index| out.write_all(self.payload(index)))?)
    }

    pub fn store(&self, blocks: u64) -> anyhow::Result<TempDir> {
        self.store_in_segments(blocks, SEGMENT)
    }

    pub fn store_in_segments(&self, blocks: u64, size: u64) -> anyhow::Result<TempDir> {
        store(size, |mut out| self.write_lines(0..blocks, &mut out))
    }
}

/// Every block has one log, from a contract of its own unless it is the rare one.
pub fn sparse(blocks: u64) -> anyhow::Result<TempDir> {
    sparse_with(blocks, |number| evm::hash(0, number))
}

pub fn sparse_with(blocks: u64, hash: fn(u64) -> Bytes) -> anyhow::Result<TempDir> {
    store(SEGMENT, |out| {
        out.write_all(evm::INIT.as_bytes())?;
        for number in 1..=blocks {
            let log = evm::log(if number % SPARSE_EVERY == 0 { 0 } else { number }, &[1, number]);
            let mut block = evm::block(number, [0, 0], vec![evm::transaction(vec![log])]);

            let header = block.header.get_or_insert_default();
            block.hash = hash(number);
            header.hash = hash(number);
            header.parent_hash = hash(number - 1);
            out.write_all(evm::line(&block, number.saturating_sub(64)).as_bytes())?;
        }
        Ok(())
    })
}

pub fn store(
    segment: u64,
    write: impl FnOnce(&mut dyn Write) -> anyhow::Result<()>,
) -> anyhow::Result<TempDir> {
    let folder = measure::scratch()?;
    pipe(
        measure::backfill(&folder, "-".as_ref()).args([
            "--log-level",
            "error",
            "--segment-size",
            &segment.to_string(),
        ]),
        write,
    )?;
    Ok(folder)
}

/// Runs a command on what `write` gives it.
pub fn pipe(
    command: &mut Command,
    write: impl FnOnce(&mut dyn Write) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
    let mut input = BufWriter::new(child.stdin.take().context("no pipe")?);
    write(&mut input)?;
    drop(input.into_inner()?);
    ensure!(child.wait()?.success(), "{command:?} failed");
    Ok(())
}
