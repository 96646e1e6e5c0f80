//! Gets one object into the bucket and reads it back, over as many attempts as that takes.
//!
//! Nothing is ever deleted from an archive, so all attempts use one name. A name is only ever given
//! the same bytes, which makes a write harmless however late it arrives.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::{ChainArchive, Packed, Packer, Unfinished};
use crate::store::StoreError;

/// After each upload that reads back wrong, the pause doubles from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];

/// What the attempts at one object have left behind.
#[derive(Default)]
pub struct Attempts {
    /// Its object may be in the bucket.
    sent: Option<Packed>,
    /// How the last upload read back wrong, when, and the pause that follows.
    mismatch: Option<(StoreError, Instant, Duration)>,
}

impl Attempts {
    /// Makes one more attempt. `pack` is not called if an earlier one turns out to have worked.
    /// [`StoreError::Corrupt`] only ever comes from `pack`, and so speaks of the store's own data.
    pub fn upload(
        &mut self,
        archive: &ChainArchive,
        numbers: Range<u64>,
        pack: impl Fn(Packer) -> Result<Unfinished, StoreError>,
    ) -> Result<Packed, StoreError> {
        if let Some((error, since, pause)) = &self.mismatch
            && since.elapsed() < *pause
        {
            return Err(error.clone());
        }
        if let Some(sent) = &self.sent {
            match archive.check(&sent.entry) {
                Err(StoreError::Corrupt(_)) => {}
                checked => return checked.map(|()| sent.clone()),
            }
        }
        let id = self.sent.as_ref().map_or_else(|| fastrand::u64(..), |sent| sent.entry.id);
        let Unfinished { packed, upload } = pack(Packer::new(archive, numbers.clone(), id))?;
        // The segment has gained an orphan or been compacted, so it needs another name.
        if self.sent.take_if(|sent| sent.entry != packed.entry).is_some() {
            drop(upload);
            return self.upload(archive, numbers, pack);
        }
        self.sent = Some(packed.clone());
        upload.finish()?;
        match archive.check(&packed.entry) {
            Err(StoreError::Corrupt(cause)) => {
                let cause = format!("an upload does not read back: {cause}");
                let error = archive.client.bucket.unavailable(cause);
                let pause = self.mismatch.take().map_or(PAUSES[0], |(.., pause)| 2 * pause);
                self.mismatch = Some((error.clone(), Instant::now(), pause.min(PAUSES[1])));
                Err(error)
            }
            checked => checked.map(|()| packed),
        }
    }
}
