//! Writes one object of any size, with two parts in memory at most.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use object_store::{MultipartUpload, ObjectStoreExt, PutMode, path::Path};
use tokio::sync::Mutex;

use super::bucket::{Answer, Bucket, wait};
use crate::store::StoreError;

/// Some services want all parts but the last to be equal. They allow 10,000.
pub const PART_BYTES: usize = 8 << 20;
/// Joining the parts may take as long as sending several.
const JOINING_BYTES: u64 = 8 * PART_BYTES as u64;

type Parts = Arc<Mutex<Box<dyn MultipartUpload>>>;

pub struct Upload {
    bucket: Arc<Bucket>,
    path: Path,
    buffer: Vec<u8>,
    parts: Option<Parts>,
    sending: Option<Answer<()>>,
}

impl Upload {
    pub fn new(bucket: Arc<Bucket>, path: Path) -> Self {
        Self { bucket, path, buffer: Vec::new(), parts: None, sending: None }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<(), StoreError> {
        while !bytes.is_empty() {
            if self.buffer.len() == PART_BYTES {
                self.send()?;
                self.buffer.reserve_exact(PART_BYTES);
            }
            let fitting;
            (fitting, bytes) = bytes.split_at(bytes.len().min(PART_BYTES - self.buffer.len()));
            self.buffer.extend_from_slice(fitting);
        }
        Ok(())
    }

    fn send(&mut self) -> Result<Parts, StoreError> {
        self.sending.as_ref().map_or(Ok(()), wait)?;
        let parts = match &self.parts {
            Some(parts) => parts.clone(),
            None => {
                let path = self.path.clone();
                let begun = self.bucket.start(0, async move |client| {
                    Ok(Arc::new(Mutex::new(client.put_multipart(&path).await?)))
                });
                self.parts.insert(wait(&begun)?).clone()
            }
        };
        let (part, own) = (Bytes::from(std::mem::take(&mut self.buffer)), parts.clone());
        self.bucket.traffic.uploaded_bytes.fetch_add(part.len() as u64, Relaxed);
        self.sending = Some(self.bucket.start(part.len() as u64, async move |_| {
            let sent = own.lock().await.put_part(part.into());
            sent.await
        }));
        Ok(parts)
    }

    /// The object appears now, or not at all.
    pub fn finish(mut self) -> Result<(), StoreError> {
        if self.parts.is_none() {
            let bytes = std::mem::take(&mut self.buffer).into();
            return self.bucket.put(self.path.clone(), bytes, PutMode::Overwrite).map(drop);
        }
        let parts = self.send()?;
        self.sending.as_ref().map_or(Ok(()), wait)?;
        let join = async move |_| parts.lock().await.complete().await.map(drop);
        wait(&self.bucket.start(JOINING_BYTES, join))?;
        self.parts = None;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(parts) = self.parts.take() {
            self.bucket.start(0, async move |_| parts.lock().await.abort().await);
        }
    }
}
