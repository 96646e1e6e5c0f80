//! Notes what a check has found sound, so that one that is interrupted can be resumed.
//!
//! The note is only a convenience. It is not synced, and a check goes on if it cannot be written.

use std::{
    collections::BTreeMap,
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use crate::ranges::Ranges;

const FILE: &str = "verified";

/// The parts of a check that take long.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    /// The store's table files, which count as the single number 0.
    Tables,
    /// The segment objects of the chain with this name.
    Archive(&'a str),
    Blocks(&'a str),
}

impl Part<'_> {
    fn name(self) -> String {
        match self {
            Self::Tables => "tables".to_owned(),
            Self::Archive(chain) => format!("archive/{chain}"),
            Self::Blocks(chain) => format!("blocks/{chain}"),
        }
    }
}

/// The default one is never written.
#[derive(Default)]
pub struct Bookmark {
    path: Option<PathBuf>,
    resumes: bool,
    /// The sound numbers, by the name of the part.
    note: Mutex<BTreeMap<String, Vec<Range<u64>>>>,
    /// What this check has begun on.
    begun: Mutex<Vec<(String, Range<u64>)>>,
}

impl Bookmark {
    /// With `resumes`, it leaves out what interrupted checks have noted in the folder.
    pub fn new(folder: &Path, resumes: bool) -> Self {
        let path = folder.join(FILE);
        let note = fs::read(&path).ok().and_then(|text| serde_json::from_slice(&text).ok());
        Self {
            path: Some(path),
            resumes,
            note: Mutex::new(note.unwrap_or_default()),
            ..Self::default()
        }
    }

    /// Returns those of these numbers that need no check.
    pub fn begin(&self, part: Part, numbers: &Range<u64>) -> Ranges {
        self.begun.lock().push((part.name(), numbers.clone()));
        let forgotten = if self.resumes { 0..0 } else { numbers.clone() };
        let sound = self.change(part.name(), |sound| sound.remove(forgotten));
        sound.shared_with(&numbers.clone().into())
    }

    pub fn note_sound(&self, part: Part, numbers: Range<u64>) {
        self.change(part.name(), |sound| sound.insert(numbers));
    }

    /// Forgets what this check has covered, so that the next one starts from the beginning.
    pub fn finish(self) {
        for (name, numbers) in self.begun.lock().drain(..) {
            self.change(name, |sound| sound.remove(numbers));
        }
    }

    fn change(&self, name: String, change: impl FnOnce(&mut Ranges)) -> Ranges {
        let mut note = self.note.lock();
        let mut sound = Ranges::from_iter(note.remove(&name).unwrap_or_default());
        change(&mut sound);
        note.extend((!sound.is_empty()).then(|| (name, sound.iter().collect())));
        if let (Some(path), Ok(text)) = (&self.path, serde_json::to_vec(&*note)) {
            let _ = if note.is_empty() { fs::remove_file(path) } else { fs::write(path, text) };
        }
        sound
    }
}
