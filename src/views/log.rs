//! Matches logs against events that are declared with `sol!`, and reads their parameters.
//!
//! Any contract can emit any bytes, so nothing here rejects a value for being out of its type's range.

use alloy_primitives::{Address, B256, I256, U256};
use alloy_sol_types::{SolEvent, SolType, TopicList};

use crate::kinds::evm::pb;

#[derive(Clone, Copy)]
pub struct Log<'a>(pub &'a pb::Log);

impl Log<'_> {
    pub fn emitter(&self) -> Address {
        address(&self.0.address).unwrap_or_default()
    }

    /// Returns whether the log is this event. Different events can share a signature and differ in
    /// what they index, so the number of topics must match too, as must a fixed length of data.
    pub fn is<E: SolEvent>(&self) -> bool {
        // Each log is tried against dozens of events, so the cheapest checks come first.
        self.0.topics.len() == <E::TopicList as TopicList>::COUNT
            && <E::DataTuple<'_> as SolType>::ENCODED_SIZE
                .is_none_or(|size| size == self.0.data.len())
            && self.0.topics.first().and_then(|topic| topic.as_array())
                == Some(&E::SIGNATURE_HASH.0)
    }

    /// Returns the event's name if the log is this event.
    pub fn name_if<E: SolEvent>(&self) -> Option<&'static str> {
        self.is::<E>().then(name::<E>)
    }

    /// Decodes the log if it is this event.
    ///
    /// Decoding cuts an integer down to its declared width, whereas the views record the whole word
    /// that was emitted. Read an integer of under 256 bits with [`Self::indexed`] or [`Self::data`].
    pub fn decode<E: SolEvent>(&self) -> Option<E> {
        if !self.is::<E>() {
            return None;
        }
        let topics = self.0.topics.iter().map(|topic| B256::from(word(topic)));
        E::decode_raw_log(topics, &self.0.data).ok()
    }

    /// Returns the whole word of an indexed parameter. They are counted from 0.
    pub fn indexed(&self, index: usize) -> U256 {
        word(self.0.topics.get(index + 1).map_or(&[], |topic| topic))
    }

    /// Returns the whole word of a parameter that is not indexed. They are counted from 0.
    pub fn data(&self, index: usize) -> U256 {
        word(self.0.data.get(32 * index..32 * (index + 1)).unwrap_or_default())
    }
}

/// Returns an event's name without its parameters.
pub fn name<E: SolEvent>() -> &'static str {
    E::SIGNATURE.split('(').next().unwrap_or(E::SIGNATURE)
}

/// Reads a big-endian number. One that does not fit in 256 bits counts as zero.
pub fn word(bytes: &[u8]) -> U256 {
    U256::try_from_be_slice(bytes).unwrap_or_default()
}

pub fn address(bytes: &[u8]) -> Option<Address> {
    Address::try_from(bytes).ok()
}

/// Reads a word as a signed number, if that fits in 32 bits.
pub fn as_i32(word: U256) -> Option<i32> {
    I256::from_raw(word).try_into().ok()
}

#[cfg(test)]
mod tests {
    use alloy_sol_types::sol;

    use super::*;

    sol! {
        event Sample(address indexed owner, int24 tick, address pool);
    }

    fn sample(topics: &[&[u8]], data: &[u8]) -> pb::Log {
        let signature = Sample::SIGNATURE_HASH;
        let topics = std::iter::once(&signature[..]).chain(topics.iter().copied());
        let topics = topics.map(bytes::Bytes::copy_from_slice).collect();
        pb::Log { topics, data: bytes::Bytes::copy_from_slice(data), ..Default::default() }
    }

    #[test]
    fn a_log_of_another_shape_is_another_event() {
        assert_eq!(Log(&sample(&[&[0; 32]], &[0; 64])).name_if::<Sample>(), Some("Sample"));
        for log in [
            sample(&[], &[0; 64]),
            sample(&[&[0; 32], &[0; 32]], &[0; 64]),
            sample(&[&[0; 32]], &[0; 63]),
            sample(&[&[0; 32]], &[0; 96]),
        ] {
            assert!(Log(&log).decode::<Sample>().is_none());
        }
    }

    #[test]
    fn dirty_padding_and_odd_topics_are_read_and_not_refused() {
        for (topic, owner) in [
            (&[7; 32][..], Address::repeat_byte(7)),
            (&[7], Address::with_last_byte(7)),
            (&[7; 33], Address::ZERO),
        ] {
            let log = sample(&[topic], &[9; 64]);
            let event = Log(&log).decode::<Sample>().unwrap();
            assert_eq!((event.owner, event.pool), (owner, Address::repeat_byte(9)));
            assert_eq!(Log(&log).data(0), U256::from_be_bytes([9; 32]));
        }
    }
}
