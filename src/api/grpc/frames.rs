//! Frames streamed gRPC messages. tonic would copy every payload, and compress it on an async
//! thread. Here a large payload is sent without a copy, and a stored zstd frame is not compressed
//! again.

use std::{
    io::{self, Write},
    mem::take,
};

use bytes::{BufMut, Bytes};
use flate2::{Compression, write::GzEncoder};
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len},
};
use tonic::{Status, metadata::MetadataMap};

/// A part up to this size is copied, so that a run of small messages makes one buffer.
const COPY_BYTES: usize = 16 << 10;
/// A message is not compressed if all its parts are smaller than this, because little would be
/// saved.
const MIN_COMPRESSED_BYTES: usize = 256;

/// The compression of a call's messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Identity,
    Gzip,
    Zstd,
}

impl Encoding {
    /// Returns the cheapest compression that a request accepts.
    pub fn accepted(metadata: &MetadataMap) -> Self {
        let listed = metadata.get("grpc-accept-encoding").and_then(|list| list.to_str().ok());
        let is_listed = |it: &Self| listed.unwrap_or("").split(',').any(|n| n.trim() == it.name());
        [Self::Zstd, Self::Gzip].into_iter().find(is_listed).unwrap_or(Self::Identity)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        }
    }
}

/// The content of a `bytes` field.
pub enum Bulk {
    Plain(Bytes),
    /// A zstd frame and its decompressed length. Only a call whose encoding is zstd may use it.
    Zstd(Bytes, usize),
}

impl Bulk {
    fn len(&self) -> usize {
        match self {
            Self::Plain(bytes) => bytes.len(),
            Self::Zstd(_, len) => *len,
        }
    }
}

/// An encoded message, kept in parts so that large fields need no copy.
pub struct Outgoing(Vec<Bulk>);

impl Outgoing {
    pub fn of(message: &impl Message) -> Self {
        Self(vec![Bulk::Plain(message.encode_to_vec().into())])
    }

    /// Encodes `outer` with `inner` appended as a field, and with each of `bulk` appended to
    /// `inner` as a field. `inner` and `bulk` come with their field numbers.
    pub fn nested(
        outer: &impl Message,
        (inner_field, inner): (u32, &impl Message),
        (bulk_field, bulk): (u32, Vec<Bulk>),
    ) -> Self {
        let put_prefix = |out: &mut Vec<u8>, field, len: usize| {
            encode_key(field, WireType::LengthDelimited, out);
            encode_varint(len as u64, out);
        };
        let size = |it: &Bulk| key_len(bulk_field) + encoded_len_varint(it.len() as u64) + it.len();
        let mut head = outer.encode_to_vec();
        let mut parts = Vec::new();
        put_prefix(
            &mut head,
            inner_field,
            inner.encoded_len() + bulk.iter().map(size).sum::<usize>(),
        );
        inner.encode_raw(&mut head);
        for content in bulk {
            put_prefix(&mut head, bulk_field, content.len());
            parts.extend([Bulk::Plain(take(&mut head).into()), content]);
        }
        parts.extend((!head.is_empty()).then(|| Bulk::Plain(head.into())));
        Self(parts)
    }

    fn compressed(self, encoding: Encoding) -> io::Result<Vec<Bytes>> {
        let mut gzip =
            (encoding == Encoding::Gzip).then(|| GzEncoder::new(Vec::new(), Compression::fast()));
        let mut buffers = Vec::new();
        for part in self.0 {
            match (part, &mut gzip) {
                (Bulk::Plain(bytes), Some(gzip)) => gzip.write_all(&bytes)?,
                // A zstd stream may consist of several frames, so each part can be its own.
                (Bulk::Plain(bytes), None) => buffers.push(zstd::bulk::compress(&bytes, 1)?.into()),
                (Bulk::Zstd(frame, _), _) => buffers.push(frame),
            }
        }
        buffers.extend(gzip.map(GzEncoder::finish).transpose()?.map(Bytes::from));
        Ok(buffers)
    }
}

/// Collects whole messages, each with its gRPC prefix, into buffers.
#[derive(Default)]
pub struct Frames {
    buffers: Vec<Bytes>,
    /// The buffer that prefixes and small parts are being copied into.
    open: Vec<u8>,
    /// The bytes of all the messages so far, without their prefixes.
    pub len: usize,
}

impl Frames {
    pub fn push(&mut self, message: Outgoing, encoding: Encoding) -> Result<(), Status> {
        let is_compressed = encoding != Encoding::Identity
            && message
                .0
                .iter()
                .any(|it| matches!(it, Bulk::Zstd(..)) || it.len() >= MIN_COMPRESSED_BYTES);
        let parts = match is_compressed {
            true => message.compressed(encoding)?,
            false => {
                message.0.into_iter().map(|(Bulk::Plain(it) | Bulk::Zstd(it, _))| it).collect()
            }
        };
        let len: usize = parts.iter().map(Bytes::len).sum();
        let too_long = |_| Status::resource_exhausted("a message would be over gRPC's 4 GiB");
        let prefix = u32::try_from(len).map_err(too_long)?;
        self.len += len;
        self.open.put_u8(is_compressed.into());
        self.open.put_u32(prefix);
        for part in parts {
            if part.len() <= COPY_BYTES {
                self.open.extend_from_slice(&part);
            } else {
                self.close();
                self.buffers.push(part);
            }
        }
        Ok(())
    }

    fn close(&mut self) {
        self.buffers.extend((!self.open.is_empty()).then(|| take(&mut self.open).into()));
    }

    pub fn finish(mut self) -> Vec<Bytes> {
        self.close();
        self.buffers
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use prost_types::Any;

    use super::*;
    use crate::wire::firehose::Response;

    #[test]
    fn a_message_in_parts_decodes_as_the_whole_in_every_encoding() {
        let encodings = [Encoding::Identity, Encoding::Gzip, Encoding::Zstd];
        for (len, encoding) in
            [0, 127, 128, 300, 70_000].into_iter().flat_map(|n| encodings.map(|e| (n, e)))
        {
            let value: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
            let stored = Bulk::Zstd(zstd::bulk::compress(&value, 3).unwrap().into(), len);
            let stored = (encoding == Encoding::Zstd).then_some(stored);
            for bulk in stored.into_iter().chain([Bulk::Plain(value.clone().into())]) {
                let outer = Response { cursor: "here".into(), ..Default::default() };
                let inner = Any { type_url: "a/b".into(), value: Vec::new() };
                let mut frames = Frames::default();
                frames
                    .push(Outgoing::nested(&outer, (1, &inner), (2, vec![bulk])), encoding)
                    .unwrap();

                let framed = frames.finish().concat();
                let mut sent = &framed[5..];
                let mut plain = Vec::new();
                assert_eq!(framed[1..5], (sent.len() as u32).to_be_bytes());
                match (framed[0], encoding) {
                    (0, _) => sent.read_to_end(&mut plain),
                    (_, Encoding::Gzip) => {
                        flate2::read::GzDecoder::new(sent).read_to_end(&mut plain)
                    }
                    _ => zstd::Decoder::new(sent).unwrap().read_to_end(&mut plain),
                }
                .unwrap();
                let block = Some(Any { value: value.clone(), ..inner });
                assert_eq!(Response::decode(&plain[..]).unwrap(), Response { block, ..outer });
            }
        }
    }
}
