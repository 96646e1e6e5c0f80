//! Decompresses frames that compaction wrote with a dictionary. A frame names its dictionary, which
//! is stored with the frame's segment, so a block can still be read without its neighbours.

use std::sync::Arc;

use zstd::zstd_safe::{self, DDict};

use super::{Chain, payload::inflate};
use crate::{
    cache::{ByteCache, Weigh, byte_cache},
    store::{StoreError, kv::DictionaryKey},
};

pub const MAX_DICTIONARY_BYTES: usize = 1 << 20;

/// Returns the id of a stored dictionary, which is itself a zstd frame.
pub fn dictionary_id(frame: &[u8]) -> Result<u32, StoreError> {
    let bytes = inflate(frame, MAX_DICTIONARY_BYTES, None);
    let id = bytes.and_then(|bytes| zstd_safe::get_dict_id_from_dict(&bytes));
    id.map(|id| id.get()).ok_or_else(|| StoreError::corrupt("a dictionary does not decompress"))
}

#[derive(Clone)]
struct Prepared(Arc<DDict<'static>>);

impl Weigh for Prepared {
    fn bytes(&self) -> usize {
        self.0.sizeof()
    }
}

/// A cache of dictionaries that are prepared for decompression.
pub(super) struct Dictionaries(ByteCache<DictionaryKey, Prepared>);

impl Dictionaries {
    pub(super) fn new(capacity_bytes: usize) -> Self {
        Self(byte_cache(capacity_bytes))
    }
}

impl Chain {
    /// Decompresses a frame that holds at most `len` bytes and belongs to the block with this
    /// number. Returns `None` if the frame is damaged. It blocks the thread.
    pub fn inflate(
        &self,
        number: u64,
        frame: &[u8],
        len: usize,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(id) = zstd_safe::get_dict_id_from_frame(frame) else {
            return Ok(inflate(frame, len, None));
        };
        let segment = self.segment_of(number).start;
        let key = DictionaryKey { chain: self.key, segment, id: id.get() };
        let load = || {
            let prepare = |frame: &[u8]| {
                let bytes = inflate(frame, MAX_DICTIONARY_BYTES, None);
                Ok(bytes.and_then(|bytes| DDict::try_create(&bytes)))
            };
            let mut found = self.store.with(&key, prepare)?.flatten();
            if found.is_none()
                && let Some(object) = self.evicted_object(number)?
                && let Some(frame) = object.dictionary(key.id)?
            {
                found = prepare(&frame)?;
            }
            found.map(|dictionary| Prepared(Arc::new(dictionary))).ok_or_else(|| {
                StoreError::corrupt(format!("a dictionary of the segment at {segment} is lost"))
            })
        };
        let dictionary = self.shared.dictionaries.0.get_or_insert_with(&key, load)?;
        Ok(inflate(frame, len, Some(&dictionary.0)))
    }
}
