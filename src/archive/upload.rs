//! Uploads one object of any size, with at most two parts in memory. A request that fails is
//! retried on its own, so the parts before it are not sent again.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use object_store::{
    MultipartId, MultipartUpload, ObjectStoreExt,
    multipart::{MultipartStore, PartId},
    path::Path,
};
use tokio::sync::Mutex;

use super::{
    bucket::{Answer, Bucket, Retry, wait},
    url::Client,
};
use crate::store::StoreError;

/// The size of every part but the last. Some services require equal parts, and allow 10,000 of
/// them.
pub const PART_BYTES: usize = 8 << 20;
/// The request that completes an upload gets the time limit for this many bytes, because joining
/// the parts may take as long as sending several.
const JOINING_BYTES: u64 = 8 * PART_BYTES as u64;

/// A multipart upload that has begun.
#[derive(Clone)]
enum Multipart {
    /// An upload to a service. The caller numbers the parts, so that any request can be repeated.
    Service(Arc<dyn MultipartStore>, MultipartId),
    /// An upload to a folder. The library numbers the parts, which is safe because requests to a
    /// folder are never repeated.
    Folder(Arc<Mutex<Box<dyn MultipartUpload>>>),
}

impl Multipart {
    async fn begin(client: Client, path: Path) -> object_store::Result<Self> {
        Ok(match client.multipart {
            Some(store) => Self::Service(store.clone(), store.create_multipart(&path).await?),
            None => Self::Folder(Arc::new(Mutex::new(client.objects.put_multipart(&path).await?))),
        })
    }

    async fn put(self, path: Path, index: usize, part: Bytes) -> object_store::Result<PartId> {
        match self {
            Self::Service(store, id) => store.put_part(&path, &id, index, part.into()).await,
            Self::Folder(upload) => {
                let sent = upload.lock().await.put_part(part.into());
                sent.await.map(|()| PartId { content_id: String::new() })
            }
        }
    }

    async fn complete(
        self,
        client: Client,
        path: Path,
        parts: Vec<PartId>,
    ) -> object_store::Result<()> {
        match self {
            Self::Service(store, id) => match store.complete_multipart(&path, &id, parts).await {
                // If the reply to an earlier attempt was lost, the service may have completed the
                // upload and forgotten its id. So it is enough that the object exists.
                Err(error) => client.objects.head(&path).await.map(drop).map_err(|_| error),
                Ok(_) => Ok(()),
            },
            Self::Folder(upload) => upload.lock().await.complete().await.map(drop),
        }
    }

    async fn abort(self, path: Path) -> object_store::Result<()> {
        match self {
            Self::Service(store, id) => store.abort_multipart(&path, &id).await,
            Self::Folder(upload) => upload.lock().await.abort().await,
        }
    }
}

pub struct Upload {
    bucket: Arc<Bucket>,
    path: Path,
    buffer: Vec<u8>,
    multipart: Option<Multipart>,
    sent: Vec<PartId>,
    sending: Option<Answer<PartId>>,
}

impl Upload {
    pub fn new(bucket: Arc<Bucket>, path: Path) -> Self {
        Self { bucket, path, buffer: Vec::new(), multipart: None, sent: Vec::new(), sending: None }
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

    fn wait_for_part(&mut self) -> Result<(), StoreError> {
        self.sent.extend(self.sending.take().as_ref().map(wait).transpose()?);
        Ok(())
    }

    /// Waits for the previous part, and starts to send the buffer as the next one.
    fn send(&mut self) -> Result<Multipart, StoreError> {
        self.wait_for_part()?;
        let multipart = match &self.multipart {
            Some(multipart) => multipart.clone(),
            None => {
                let path = self.path.clone();
                let begun = self.bucket.start(Retry::Long, 0, |it| Multipart::begin(it, path));
                self.multipart.insert(wait(&begun)?).clone()
            }
        };
        let part = Bytes::from(std::mem::take(&mut self.buffer));
        let own = multipart.clone();
        let path = self.path.clone();
        let index = self.sent.len();
        let len = part.len() as u64;
        self.bucket.traffic.uploaded_bytes.fetch_add(len, Relaxed);
        self.sending =
            Some(self.bucket.start(Retry::Long, len, move |_| own.put(path, index, part)));
        Ok(multipart)
    }

    /// Completes the upload. The object appears whole or not at all. It may appear even after an
    /// error, and only reading it back shows what it holds.
    pub fn finish(mut self) -> Result<(), StoreError> {
        let path = self.path.clone();
        if self.multipart.is_none() {
            return self.bucket.put(Retry::Long, path, std::mem::take(&mut self.buffer).into());
        }
        let multipart = self.send()?;
        self.wait_for_part()?;
        let parts = std::mem::take(&mut self.sent);
        let join = |client| multipart.complete(client, path, parts);
        wait(&self.bucket.start(Retry::Long, JOINING_BYTES, join))?;
        self.multipart = None;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(multipart) = self.multipart.take() {
            let path = self.path.clone();
            self.bucket.start(Retry::Long, 0, |_| multipart.abort(path));
        }
    }
}
