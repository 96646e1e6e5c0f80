//! Uploads one segment object and reads it back, over as many attempts as that takes.
//!
//! Nothing is ever deleted from an archive, so the attempts reuse one name instead of leaving
//! garbage. A name is only ever written with the same bytes, which makes a write harmless however
//! late it arrives.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::{ChainArchive, Packed, Packer, Unfinished};
use crate::store::StoreError;

/// The shortest and the longest pause after an upload that reads back wrong. The pause doubles each
/// time.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];

/// The state that is kept between attempts to upload one object.
#[derive(Default)]
pub struct Attempts {
    /// The object that was last sent. It may be in the bucket even if that attempt failed.
    sent: Option<Packed>,
    /// The error of the last upload that read back wrong, its time, and the pause that follows it.
    mismatch: Option<(StoreError, Instant, Duration)>,
}

impl Attempts {
    /// Makes one more attempt. `pack` is not called if an earlier attempt turns out to have worked.
    /// [`StoreError::Corrupt`] only ever comes from `pack`, so it means that local data is damaged.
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
        // The bytes differ from the last attempt's, because the segment has gained an orphan or
        // been compacted. The object therefore needs a new name.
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
