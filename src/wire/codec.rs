//! A protobuf codec for gRPC that counts a message's fields before it decodes them. A list entry of
//! two bytes takes up to 48 once decoded, so a message within the size limit could otherwise take
//! gigabytes.

use std::marker::PhantomData;

use bytes::Buf;
use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use tonic::{
    Status,
    codec::{Codec, DecodeBuf, Decoder},
};
use tonic_prost::{ProstCodec, ProstEncoder};

/// The most fields and list entries in a message. It is far above any list's own limit, so that a
/// list that is merely too long gets that limit's clearer error.
const MAX_FIELDS: usize = 65_536;

pub struct CountingCodec<Out, In>(PhantomData<(Out, In)>);

impl<Out, In> Default for CountingCodec<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Message + Default + 'static> Codec for CountingCodec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = ProstEncoder<Out>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstCodec::<Out, In>::default().encoder()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Out, In: Message + Default> Decoder for CountingCodec<Out, In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf) -> Result<Option<In>, Status> {
        let message = buffer.copy_to_bytes(buffer.remaining());
        let mut rest = &message[..];
        let mut fields = std::iter::from_fn(|| {
            let (number, kind) = decode_key(&mut rest).ok()?;
            skip_field(kind, number, &mut rest, DecodeContext::default()).ok()
        });
        if fields.nth(MAX_FIELDS).is_some() {
            let cause = format!("a message has at most {MAX_FIELDS} fields and list entries");
            return Err(Status::invalid_argument(cause));
        }
        In::decode(message).map(Some).map_err(|error| Status::internal(error.to_string()))
    }
}
