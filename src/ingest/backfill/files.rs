//! Reads dbin files, era files and files of FIRE lines, which are told apart by their content.

use std::{
    fs,
    io::{self, BufRead, Cursor, Read, Seek},
    os::unix::fs::FileExt,
    path::Path,
    thread,
};

use super::{
    in_range::{InRange, leave_out},
    inputs::{File, Named},
};
use crate::{
    chain::Chain,
    ingest::{
        IngestError, Origin,
        dbin::{self, DbinError, Survey},
        era::{self, EraError, EraFile},
        fire::FireReader,
        input,
    },
    progress::{Progress, Unit},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Fire,
    Dbin,
    Era,
}

/// How many files are checked ahead of the one being stored.
const LOOKAHEAD: usize = 4;

pub fn load(
    files: &[File],
    reader: &mut FireReader,
    chain: &Chain,
    progress: &Progress,
    sink: &mut InRange,
) -> Result<(), IngestError> {
    progress.begin(files.iter().map(|file| file.size).sum(), Unit::Bytes);
    let (sender, surveys) = crossbeam_channel::bounded(LOOKAHEAD);
    thread::scope(|scope| {
        scope.spawn(move || files.iter().try_for_each(|file| sender.send(look_ahead(file)).ok()));
        for (file, survey) in files.iter().zip(surveys) {
            let survey = survey?;
            let origin = Origin::named(file.display_name());
            if let Some(raw) = open_era(file)? {
                load_era(&EraFile::open(raw, file.era_name(), origin)?, chain, sink)?;
                progress.advance(file.size.unwrap_or_default());
                continue;
            }
            let (format, input) = open(file, |bytes| progress.advance(bytes))?;
            match (survey, format) {
                (Some(survey), _) => dbin::load(input, &survey, &origin, sink)?,
                (None, Format::Dbin) => {
                    let failed = |error| IngestError::Dbin(origin.clone(), error);
                    let (copy, survey) = spool_dbin(input, chain.store.path()).map_err(failed)?;
                    dbin::load(input::buffered(copy), &survey, &origin, sink)?;
                }
                (None, Format::Era) => {
                    let failed = |error| IngestError::Era(origin.clone(), EraError::Io(error));
                    let copy = spool(input, chain.store.path()).map_err(failed)?;
                    load_era(&EraFile::open(copy, None, origin)?, chain, sink)?;
                }
                (None, Format::Fire) => reader.read(input, origin.file, sink)?,
            }
        }
        Ok(())
    })
}

/// Opens an era file that can be read in place. One that only has the name of one is opened too,
/// so that it is reported as a bad era file and not skipped as a log.
fn open_era(file: &File) -> Result<Option<fs::File>, IngestError> {
    if file.size.is_none() {
        return Ok(None);
    }
    let raw = fs::File::open(&file.path).map_err(file.cannot_read())?;
    let mut start = [0; era::MAGIC.len()];
    let has_magic = raw.read_exact_at(&mut start, 0).is_ok() && start == era::MAGIC;
    Ok((has_magic || file.is_named_as_era() && open(file, |_| {})?.0 == Format::Fire)
        .then_some(raw))
}

/// Loads the blocks of an era file that the chain lacks.
pub fn load_era(file: &EraFile, chain: &Chain, sink: &mut InRange) -> Result<(), IngestError> {
    let numbers = file.numbers();
    let needed = sink.needed(chain, numbers.clone())?;
    if needed.is_empty() {
        [numbers.start, numbers.end - 1]
            .into_iter()
            .for_each(|it| leave_out(&mut sink.outside, it));
        return Ok(());
    }
    file.load(&needed, sink)
}

/// Surveys a dbin file ahead of time. Returns `None` for other formats, and for an input that can be
/// read only once.
fn look_ahead(file: &File) -> Result<Option<Survey>, IngestError> {
    if file.size.is_none() {
        return Ok(None);
    }
    let (format, input) = open(file, |_| {})?;
    let is_bundle = matches!(file.named(), Some(Named::Bundle(_)));
    let survey = (format == Format::Dbin || file.has_extension("dbin"))
        .then(|| dbin::survey(input, is_bundle));
    survey.transpose().map_err(|error| IngestError::Dbin(Origin::named(file.display_name()), error))
}

/// Copies an input that can be read only once to an unnamed file.
fn spool(mut input: impl Read, folder: &Path) -> io::Result<fs::File> {
    let mut copy = tempfile::tempfile_in(folder)?;
    io::copy(&mut input, &mut copy)?;
    copy.rewind().map(|()| copy)
}

fn spool_dbin(input: impl Read, folder: &Path) -> Result<(fs::File, Survey), DbinError> {
    let mut copy = spool(input, folder)?;
    let survey = dbin::survey(input::buffered(&copy), false)?;
    copy.rewind()?;
    Ok((copy, survey))
}

/// Opens and decompresses a file. Returns the format of its content, and the content.
fn open<'a>(
    file: &File,
    progress: impl Fn(u64) + 'a,
) -> Result<(Format, Box<dyn BufRead + 'a>), IngestError> {
    let inner: Box<dyn Read> = if file.is_stdin() {
        input::widen_pipe(io::stdin());
        Box::new(io::stdin())
    } else {
        Box::new(fs::File::open(&file.path).map_err(file.cannot_read())?)
    };
    let mut content =
        input::decompressed(Counted { inner, progress }).map_err(file.cannot_read())?;
    let mut start = Vec::new();
    if let Err(error) = content.by_ref().take(dbin::MAGIC.len() as u64).read_to_end(&mut start) {
        content = Box::new(io::BufReader::new(Failed(Some(error))));
    }
    let format = match &start[..] {
        start if start == dbin::MAGIC => Format::Dbin,
        start if start == &era::MAGIC[..dbin::MAGIC.len()] => Format::Era,
        _ => Format::Fire,
    };
    Ok((format, Box::new(Cursor::new(start).chain(content))))
}

/// An input that fails with a saved error, so that the error reaches the reader that can report it.
struct Failed(Option<io::Error>);

impl Read for Failed {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(self.0.take().unwrap_or_else(|| io::ErrorKind::UnexpectedEof.into()))
    }
}

struct Counted<R, F> {
    inner: R,
    progress: F,
}

impl<R: Read, F: Fn(u64)> Read for Counted<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).inspect(|count| (self.progress)(*count as u64))
    }
}
