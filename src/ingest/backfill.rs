//! Loads files of FIRE lines into a chain, as fast as they can be read.

use std::{
    fs::File,
    io::{self, Read},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use super::commit::Summary;
use super::{
    Event, IngestError, Origin, SourceState, SourceStatus,
    fire::{FireOptions, FireReader, Sink},
    input,
    pipeline::Feed,
};
use crate::{chain::ChainWriter, text};

pub struct Options {
    /// Read in order, as if joined. `-` is standard input.
    pub inputs: Vec<PathBuf>,
    pub range: RangeInclusive<u64>,
    /// Whether the highest block of the input is final.
    pub finalize: bool,
    pub fire: FireOptions,
}

/// The size of all inputs, unless one is a pipe. Fails on an input that cannot be read.
pub fn total_bytes(inputs: &[PathBuf]) -> Result<Option<u64>, IngestError> {
    let size = |path: &PathBuf| {
        if is_stdin(path) {
            return Ok(None);
        }
        match path.metadata().map_err(cannot_read(path))? {
            found if found.is_dir() => Err(cannot_read(path)(io::ErrorKind::IsADirectory.into())),
            found => Ok(found.is_file().then_some(found.len())),
        }
    };
    Ok(inputs.iter().map(size).collect::<Result<Vec<_>, _>>()?.into_iter().sum())
}

/// Stores the inputs. `progress` is told of each stretch of input bytes as it is read.
pub fn run(
    writer: ChainWriter,
    options: Options,
    progress: impl Fn(u64),
) -> Result<Summary, IngestError> {
    let mut reader = FireReader::new(options.fire, writer.chain());
    let (sender, outcome) = crossbeam_channel::bounded(1);
    let status = Arc::new(SourceStatus::new(SourceState::Running));
    let feed = Feed::start(writer, status, move |outcome| drop(sender.send(outcome)))
        .map_err(IngestError::io("start threads"))?;

    let mut sink = InRange { feed, range: options.range, outside: None };
    let read = options.inputs.iter().try_for_each(|path| {
        let inner: Box<dyn Read> = if is_stdin(path) {
            input::widen_pipe(io::stdin());
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path).map_err(cannot_read(path))?)
        };
        let input = input::decompressed(Counted { inner, progress: &progress });
        reader.read(input.map_err(cannot_read(path))?, Some(name(path).into()), &mut sink)
    });
    sink.feed.ender().end(read.and_then(|()| reader.finish()));

    let (summary, mut writer) = outcome.recv().map_err(|_| IngestError::Panicked)??;
    if let (None, Some((lowest, highest))) = (&summary.highest, sink.outside) {
        let cause =
            format!("the input has no block in --range. Its blocks span {lowest}..{highest}");
        return Err(IngestError::Unfinished(Origin::default(), cause));
    }
    check_linked(&summary, &writer)?;
    if let Some(highest) = summary.highest.as_ref().filter(|_| options.finalize) {
        let refused = |error| IngestError::Chain(Origin::default(), error);
        if !writer.finalize(highest).map_err(refused)? {
            let cause = format!("block {highest} is not canonical, so --final was not applied");
            return Err(IngestError::Unfinished(Origin::default(), cause));
        }
        writer.commit()?;
    }
    Ok(summary)
}

/// A backfill whose blocks nobody can read yet has not done its job.
fn check_linked(summary: &Summary, writer: &ChainWriter) -> Result<(), IngestError> {
    let (state, view) = (writer.chain().state(), writer.chain().view()?);
    for block in [&summary.highest, &summary.lowest].into_iter().flatten() {
        if view.is_waiting(block)? {
            let origin = summary.gap_origin(&state.tip);
            return Err(IngestError::Unfinished(origin, state.describe_waiting(block)));
        }
    }
    Ok(())
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn name(path: &Path) -> String {
    if is_stdin(path) {
        return "standard input".to_owned();
    }
    text::printable(path.as_os_str().as_encoded_bytes())
}

fn cannot_read(path: &Path) -> impl FnOnce(io::Error) -> IngestError {
    IngestError::io(format!("read {}", name(path)))
}

struct InRange {
    feed: Feed,
    range: RangeInclusive<u64>,
    /// The lowest and highest numbers that were left out.
    outside: Option<(u64, u64)>,
}

impl Sink for InRange {
    fn event(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        match &event {
            Event::Block(header, _) if !self.range.contains(&header.number()) => {
                let (lowest, highest) = self.outside.get_or_insert((u64::MAX, 0));
                (*lowest, *highest) = (header.number().min(*lowest), header.number().max(*highest));
                Ok(())
            }
            Event::Preview(..) => Ok(()),
            _ => self.feed.event(origin, event),
        }
    }

    fn skipped(&mut self, line: &[u8]) {
        self.feed.skipped(line);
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
