//! Notes how far a check has come without a fault, so that one that is interrupted can be resumed.
//!
//! The note is only a convenience. It is not synced, and a check goes on if it cannot be written.

use std::{
    collections::BTreeMap,
    fs,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const FILE: &str = "verified";

#[derive(Default, Serialize, Deserialize)]
struct Note {
    range: Option<RangeInclusive<u64>>,
    /// For each chain's name, the number below which all blocks in the range were sound.
    ends: BTreeMap<String, u64>,
}

/// The default one is never written.
#[derive(Default)]
pub struct Bookmark {
    path: Option<PathBuf>,
    note: Mutex<Note>,
}

impl Bookmark {
    /// With `resumes`, it starts from the note that a check of the same range has left in the folder.
    pub fn new(folder: &Path, range: &Option<RangeInclusive<u64>>, resumes: bool) -> Self {
        let path = folder.join(FILE);
        let left = fs::read(&path).ok().and_then(|text| serde_json::from_slice::<Note>(&text).ok());
        let ends = left.filter(|note| resumes && note.range == *range).unwrap_or_default().ends;
        Self { path: Some(path), note: Note { range: range.clone(), ends }.into() }
    }

    /// Whether any blocks are noted as sound.
    pub fn resumes(&self) -> bool {
        !self.note.lock().ends.is_empty()
    }

    pub(super) fn end(&self, chain: &str) -> Option<u64> {
        self.note.lock().ends.get(chain).copied()
    }

    pub(super) fn advance(&self, chain: &str, end: u64) {
        let mut note = self.note.lock();
        note.ends.insert(chain.to_owned(), end);
        if let (Some(path), Ok(text)) = (&self.path, serde_json::to_vec(&*note)) {
            let _ = fs::write(path, text);
        }
    }

    pub fn remove(self) {
        let _ = self.path.map(fs::remove_file);
    }
}
