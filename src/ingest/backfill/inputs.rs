//! The inputs of a backfill, and how a folder is expanded into a list of files.

use std::{
    collections::BTreeSet,
    ffi::OsString,
    fs,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use super::in_range::{Outside, leave_out};
use crate::{
    address,
    ingest::{Endpoint, IngestError, Origin, dbin, era},
    ranges::{half_open, overlap},
    text,
};

#[derive(Debug, Clone)]
pub enum Input {
    /// A file, a folder, or `-` for standard input.
    Path(PathBuf),
    Endpoint(Endpoint),
}

impl Input {
    /// Parses an input from the command line. It fails if a path does not exist, so that a typo is
    /// reported before any work is done.
    pub fn parse(text: OsString) -> Result<Self, IngestError> {
        // A host and port with no scheme is an endpoint too, and must not be printed as a path.
        let is_url = |text: &&str| {
            let is_socket =
                Endpoint::ipc_path_in(text).is_some_and(|path| path.exists() && !path.is_file());
            is_socket || address::is_plainly_url(text) && !Path::new(text).exists()
        };
        if let Some(url) = text.to_str().filter(is_url) {
            let invalid = |cause| IngestError::Unfinished(Origin::default(), cause);
            return Endpoint::parse_rpc(url).map(Self::Endpoint).map_err(invalid);
        }
        let file = File::at(text.into())?;
        Ok(Self::Path(file.path))
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Path(path) => Some(path),
            Self::Endpoint(_) => None,
        }
    }

    pub fn endpoint(&self) -> Option<&Endpoint> {
        match self {
            Self::Path(_) => None,
            Self::Endpoint(endpoint) => Some(endpoint),
        }
    }
}

pub struct File {
    pub path: PathBuf,
    /// The size in bytes, or `None` for an input that can be read only once, such as a pipe.
    pub size: Option<u64>,
}

/// What a dbin file's name says that it holds: a bundle that starts at a number, or one block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Named {
    Bundle(u64),
    OneBlock(u64),
}

impl File {
    fn at(path: PathBuf) -> Result<Self, IngestError> {
        let mut file = Self { path, size: None };
        if !file.is_stdin() {
            let found = file.path.metadata().map_err(file.cannot_read())?;
            file.size = found.is_file().then_some(found.len());
        }
        Ok(file)
    }

    pub fn is_stdin(&self) -> bool {
        self.path == Path::new("-")
    }

    /// The file's name for messages.
    pub fn display_name(&self) -> String {
        if self.is_stdin() {
            return "standard input".to_owned();
        }
        text::printable(self.path.as_os_str().as_encoded_bytes())
    }

    pub fn cannot_read(&self) -> impl FnOnce(std::io::Error) -> IngestError + use<> {
        IngestError::io(format!("read {}", self.display_name()))
    }

    fn name(&self) -> &str {
        self.path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    /// Whether its name has this among its extensions.
    pub fn has_extension(&self, extension: &str) -> bool {
        self.name().split('.').skip(1).any(|part| part.eq_ignore_ascii_case(extension))
    }

    /// Whether its name ends as an era file's does, perhaps compressed.
    pub fn is_named_as_era(&self) -> bool {
        let name = self.name().to_ascii_lowercase();
        let name = name.trim_end_matches(".zst").trim_end_matches(".gz");
        name.rsplit_once('.').is_some_and(|(_, extension)| era::EXTENSIONS.contains(&extension))
    }

    pub fn era_name(&self) -> Option<era::Name> {
        era::Name::parse(self.name())
    }

    pub fn named(&self) -> Option<Named> {
        let (digits, rest) = self.name().split_at_checked(self.name().find(['.', '-'])?)?;
        let number =
            digits.parse().ok().filter(|_| digits.len() >= 10 && self.has_extension("dbin"))?;
        match rest.matches('-').count() {
            0 => Some(Named::Bundle(number)),
            4.. => Some(Named::OneBlock(number)),
            _ => None,
        }
    }
}

/// The files to read, with each folder's block files in order.
pub fn list(
    inputs: &[Input],
    range: &RangeInclusive<u64>,
    outside: &mut Outside,
) -> Result<Vec<File>, IngestError> {
    let mut files = Vec::new();
    for path in inputs.iter().filter_map(Input::path) {
        let file = File::at(path.to_owned())?;
        if file.is_stdin() || !path.is_dir() {
            files.push(file);
        } else {
            files.extend(within(folder(&file)?, range, outside));
        }
    }
    Ok(files)
}

fn folder(folder: &File) -> Result<Vec<File>, IngestError> {
    let mut files = Vec::new();
    let stores = [dbin::BUNDLES_FOLDER, dbin::ONE_BLOCKS_FOLDER].map(|name| folder.path.join(name));
    let mut entries = Vec::new();
    for path in stores.iter().filter(|path| path.is_dir()).chain([&folder.path]) {
        entries.extend(fs::read_dir(path).map_err(folder.cannot_read())?);
    }
    let mut has_beacon_files = false;
    for entry in entries {
        let file = File { path: entry.map_err(folder.cannot_read())?.path(), size: None };
        let is_unfinished =
            ["tmp", "partial"].iter().any(|extension| file.has_extension(extension));
        let is_blocks =
            file.has_extension("dbin") || file.has_extension("fire") || file.is_named_as_era();
        has_beacon_files |= file.has_extension(era::BEACON_EXTENSION);
        if is_blocks && !is_unfinished && !file.name().starts_with('.') {
            files.push(File::at(file.path)?);
        }
    }
    if files.is_empty() {
        let cause = match has_beacon_files {
            true => format!("the folder holds no file that can be used: {}", era::EraError::Beacon),
            false => {
                "the folder holds no .dbin, .fire, .era1 or .erae files. Folders in it are not \
                      searched, except merged-blocks and one-blocks"
                    .to_owned()
            }
        };
        return Err(IngestError::Unfinished(Origin::named(folder.display_name()), cause));
    }
    // A file without receipts is refused only if its epoch has no other.
    let names = files.iter().filter_map(File::era_name);
    let whole: BTreeSet<_> =
        names.filter(|name| name.has_receipts).map(|name| name.epoch).collect();
    files.retain(|file| {
        file.era_name().is_none_or(|it| it.has_receipts || !whole.contains(&it.epoch))
    });
    files.sort_by_cached_key(|file| {
        let digits: String = file.name().chars().take_while(char::is_ascii_digit).collect();
        let number = file.era_name().map(|name| name.numbers().start).or(digits.parse().ok());
        let is_single = matches!(file.named(), Some(Named::OneBlock(_)));
        (number, is_single, file.path.clone())
    });
    Ok(files)
}

/// Leaves out the files whose names rule them out. A bundle ends where the next one starts, and an
/// old one may start a block early.
fn within(mut files: Vec<File>, range: &RangeInclusive<u64>, outside: &mut Outside) -> Vec<File> {
    let base = |file: &File| match file.named()? {
        Named::Bundle(base) => Some(base),
        Named::OneBlock(_) => None,
    };
    let bases: BTreeSet<u64> = files.iter().filter_map(base).collect();
    files.retain(|file| {
        if let Some(numbers) = file.era_name().map(|name| name.numbers()) {
            // A file that starts within an epoch may reach into the next.
            let reach = numbers.start..2 * numbers.end - numbers.start;
            let is_wanted = !overlap(&reach, &half_open(range)).is_empty();
            let ends = [numbers.start, numbers.end - 1].into_iter().filter(|_| !is_wanted);
            ends.for_each(|number| leave_out(outside, number));
            return is_wanted;
        }
        let (number, is_wanted) = match file.named() {
            None => return true,
            Some(Named::OneBlock(number)) => (number, range.contains(&number)),
            Some(Named::Bundle(base)) => {
                let next = bases.range(base.saturating_add(1)..).next();
                let reaches = next.is_none_or(|next| next > range.start());
                (base, reaches && base.saturating_sub(1) <= *range.end())
            }
        };
        if !is_wanted {
            leave_out(outside, number);
        }
        is_wanted
    });
    files
}
