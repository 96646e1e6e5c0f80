//! `blocklog export`

use std::{
    io::{self, BufWriter, Write},
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure};
use clap::ValueEnum;

use super::{offline::OfflineArgs, values};
use crate::maintain::export::{Compression, Export, write_whole};

/// Extensions that promise a compression, an archive or a format that is not written.
const UNSUPPORTED: &[&str] = &[
    "7z", "br", "bz", "bz2", "csv", "dbin", "era", "era1", "json", "jsonl", "lz", "lz4", "lzma",
    "lzo", "ndjson", "parquet", "rar", "rlp", "snappy", "sz", "tar", "tbz2", "tgz", "txz", "tzst",
    "xz", "z", "zip",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// Complete bundles, and one-block files for the other blocks
    Dbin,
    /// One file of FIRE 3.0 lines, compressed if its name ends in .zst or .gz
    Fire,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder or file to write. `-` is standard output
    output: PathBuf,

    /// [default: fire for `-` and for a name with .fire in it, otherwise dbin]
    #[arg(long)]
    format: Option<Format>,

    /// Write only these blocks, both ends included
    #[arg(long, value_name = "FIRST..LAST", value_parser = values::range)]
    range: Option<RangeInclusive<u64>>,

    /// For dbin: put one-block files in this folder, and bundles directly in OUTPUT
    #[arg(long, value_name = "FOLDER")]
    one_blocks: Option<PathBuf>,

    /// For dbin: keep the complete bundles that an interrupted export has written
    #[arg(long)]
    resume: bool,

    #[command(flatten)]
    store: OfflineArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let output = &args.output;
    let (format, compression) = args.kind()?;
    let offline = args.store.open_to_read()?;
    let progress = offline.progress("export", offline.one()?);
    let range = args.range.clone().unwrap_or(0..=u64::MAX);
    let export = Export::new(offline.one()?, &range, &progress)?;
    let first = export.numbers.start;
    let last = export.numbers.end - 1;
    let mut report = format!("Wrote blocks {first}..{last} to {}.", output.display());
    match format {
        Format::Dbin => {
            let written = export.dbin(output, args.one_blocks.as_deref(), args.resume)?;
            let kinds = written.iter().zip(["Bundles", "One-block files"]);
            for (written, kind) in kinds.filter(|(written, _)| written.files > 0) {
                report += &format!("\n{kind}: {} in {}", written.files, written.folder.display());
            }
        }
        Format::Fire if args.is_stdout() => {
            let mut out = BufWriter::new(io::stdout().lock());
            export.fire(&mut out)?;
            return Ok(out.flush()?);
        }
        Format::Fire => write_whole(output, compression, |mut out| export.fire(&mut out))?,
    }
    drop(progress);
    Ok(writeln!(io::stdout(), "{report}")?)
}

impl Args {
    fn is_stdout(&self) -> bool {
        self.output == Path::new("-")
    }

    /// Returns the format and compression that the output's name asks for. It fails if the name
    /// promises something other than what would be written.
    fn kind(&self) -> anyhow::Result<(Format, Compression)> {
        let output = self.output.display();
        let name = self.output.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_folder =
            self.output.is_dir() || self.output.as_os_str().as_encoded_bytes().ends_with(b"/");
        let is_fire = self.is_stdout() || name.contains(".fire") && !is_folder;
        let format = self.format.unwrap_or(if is_fire { Format::Fire } else { Format::Dbin });

        let mut extensions = name.split('.').skip(1).collect::<Vec<_>>();
        let compression = extensions.last().map_or(Compression::None, |last| compression_of(last));
        extensions.pop_if(|_| compression != Compression::None);
        let unsupported = extensions
            .last()
            .filter(|it| UNSUPPORTED.contains(it) || compression_of(it) != Compression::None);
        match format {
            Format::Dbin if self.is_stdout() => {
                bail!("bundles are written to a folder, not to `-`")
            }
            // A folder may well be called `blocks.dbin`.
            Format::Dbin
                if is_folder
                    || compression == Compression::None
                        && unsupported.is_none_or(|extension| *extension == "dbin") => {}
            Format::Dbin => bail!(
                "{output} is named like a file, and bundles are written to a folder. Name a folder, or \
                 a file that ends in .fire, .fire.zst or .fire.gz"
            ),
            Format::Fire => {
                ensure!(!self.resume, "--resume is for bundles. A FIRE file is written whole");
                ensure!(
                    self.is_stdout() || !is_folder,
                    "{output} is a folder, and FIRE lines go into one file"
                );
                if let Some(extension) = unsupported {
                    bail!(
                        "{output} cannot be written as .{extension}. End its name in .fire, .fire.zst or \
                         .fire.gz, or export to `-` and pipe that to another program"
                    );
                }
            }
        }
        Ok((format, compression))
    }
}

fn compression_of(extension: &str) -> Compression {
    match extension {
        "gz" | "gzip" => Compression::Gzip,
        "zst" | "zstd" => Compression::Zstd,
        _ => Compression::None,
    }
}
