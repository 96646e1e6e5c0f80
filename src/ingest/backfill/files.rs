//! Reads dbin files and files of FIRE lines, which are told apart by their content.

use std::{
    fs,
    io::{self, BufRead, Cursor, Read, Seek},
    path::Path,
    thread,
};

use super::inputs::{File, Named};
use crate::ingest::{
    IngestError, Origin, Sink,
    dbin::{self, DbinError, Survey},
    fire::FireReader,
    input,
};
use crate::progress::{Progress, Unit};

/// How many files are checked ahead of the one being stored.
const LOOKAHEAD: usize = 4;

pub fn load(
    files: &[File],
    reader: &mut FireReader,
    spill_folder: &Path,
    progress: &Progress,
    sink: &mut impl Sink,
) -> Result<(), IngestError> {
    progress.begin(files.iter().map(|file| file.size).sum(), Unit::Bytes);
    let (sender, surveys) = crossbeam_channel::bounded(LOOKAHEAD);
    thread::scope(|scope| {
        scope.spawn(move || files.iter().try_for_each(|file| sender.send(look_ahead(file)).ok()));
        for (file, survey) in files.iter().zip(surveys) {
            let survey = survey?;
            let origin = Origin::named(file.display_name());
            let (is_dbin, input) = open(file, |bytes| progress.advance(bytes))?;
            match survey {
                Some(survey) => dbin::load(input, &survey, &origin, sink)?,
                None if is_dbin => {
                    let failed = |error| IngestError::Dbin(origin.clone(), error);
                    let (copy, survey) = spool(input, spill_folder).map_err(failed)?;
                    dbin::load(input::buffered(copy), &survey, &origin, sink)?;
                }
                None => reader.read(input, origin.file, sink)?,
            }
        }
        Ok(())
    })
}

/// Surveys a dbin file ahead of time. Returns `None` for FIRE lines, and for an input that can be
/// read only once.
fn look_ahead(file: &File) -> Result<Option<Survey>, IngestError> {
    if file.size.is_none() {
        return Ok(None);
    }
    let (is_dbin, input) = open(file, |_| {})?;
    let is_bundle = matches!(file.named(), Some(Named::Bundle(_)));
    let survey = (is_dbin || file.has_extension("dbin")).then(|| dbin::survey(input, is_bundle));
    survey.transpose().map_err(|error| IngestError::Dbin(Origin::named(file.display_name()), error))
}

/// Copies an input that can be read only once to an unnamed file, and surveys the copy.
fn spool(mut input: impl Read, folder: &Path) -> Result<(fs::File, Survey), DbinError> {
    let mut copy = tempfile::tempfile_in(folder)?;
    io::copy(&mut input, &mut copy)?;
    copy.rewind()?;
    let survey = dbin::survey(input::buffered(&copy), false)?;
    copy.rewind()?;
    Ok((copy, survey))
}

/// Opens and decompresses a file. Returns whether its content is dbin, and the content.
fn open<'a>(
    file: &File,
    progress: impl Fn(u64) + 'a,
) -> Result<(bool, Box<dyn BufRead + 'a>), IngestError> {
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
    Ok((start == dbin::MAGIC, Box::new(Cursor::new(start).chain(content))))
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
