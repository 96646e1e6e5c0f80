//! Offsets as clients see them: two numbers of 16 digits, so that they sort as text.
//!
//! One number is a position. The other ties the offset to the stream that issued it, so that an
//! offset from another stream is refused instead of misread, and a CDN never confuses the two.

use std::{fmt, str::FromStr};

use serde::{Serialize, Serializer};

const DIGITS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset {
    /// The first number. It is a stream's id in an application stream, the journal's id in an
    /// accepted chain stream, and the next block number in a finalized one.
    pub high: u64,
    /// The second number. It gives the position in an application stream, the journal sequence in
    /// an accepted chain stream, and a fingerprint of the previous block in a finalized one.
    pub low: u64,
}

impl Offset {
    /// The start of every stream.
    pub const ZERO: Self = Self { high: 0, low: 0 };
    /// Both numbers are below this.
    pub const LIMIT: u64 = 10u64.pow(DIGITS as u32);

    /// From this id on, an application stream's offsets hold twice the position. Yjs reads at an
    /// issued offset plus one, and expects all that follows the offset. Lower ids are those of older
    /// releases, whose offsets hold the position itself.
    pub const FIRST_DOUBLED_ID: u64 = 6 * Self::LIMIT / 10;

    /// Returns the offset of a position in an application stream. `id` stands for the data before it.
    pub fn in_stream(id: u64, position: u64) -> Self {
        match position {
            0 => Self::ZERO,
            _ if id >= Self::FIRST_DOUBLED_ID => Self { high: id, low: 2 * position },
            _ => Self { high: id, low: position },
        }
    }

    /// Returns the position that an application stream's offset stands for.
    pub fn position(self) -> u64 {
        if (1..Self::FIRST_DOUBLED_ID).contains(&self.high) { self.low } else { self.low / 2 }
    }

    /// Returns the offset as text, without allocating.
    pub fn to_ascii(self) -> [u8; 2 * DIGITS + 1] {
        let mut text = [b'_'; 2 * DIGITS + 1];
        for (mut number, start) in [(self.high, 0), (self.low, DIGITS + 1)] {
            for digit in text[start..start + DIGITS].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
        text
    }
}

impl FromStr for Offset {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let number = |part: &str| {
            let is_padded = part.len() == DIGITS && part.bytes().all(|byte| byte.is_ascii_digit());
            part.parse().ok().filter(|_| is_padded).ok_or(())
        };
        let (high, low) = text.split_once('_').ok_or(())?;
        Ok(Self { high: number(high)?, low: number(low)? })
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.to_ascii()))
    }
}

impl Serialize for Offset {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn one_more_than_an_offset_is_the_same_position_except_under_an_older_id() {
        let one_more = |offset: Offset| Offset { low: offset.low + 1, ..offset }.position();
        let new = Offset::in_stream(Offset::FIRST_DOUBLED_ID, 5);
        let old = Offset::in_stream(Offset::FIRST_DOUBLED_ID - 1, 5);
        assert_eq!((new.low, new.position(), one_more(new)), (10, 5, 5));
        assert_eq!((old.low, old.position(), one_more(old)), (5, 5, 6));
        assert_eq!(one_more(Offset::ZERO), 0);
    }

    #[test]
    fn offsets_round_trip_and_sort_as_text() {
        let number = || prop_oneof![0..20u64, 0..Offset::LIMIT];
        let offset = || (number(), number()).prop_map(|(high, low)| Offset { high, low });
        seeded(256, (offset(), offset()), |(a, b)| {
            assert_eq!(a.to_string().parse(), Ok(a));
            assert_eq!(a.cmp(&b), a.to_string().cmp(&b.to_string()));
        });
        assert_eq!(Offset { high: 0, low: 42 }.to_string(), "0000000000000000_0000000000000042");
        assert_eq!("0000000000000000_+000000000000042".parse::<Offset>(), Err(()));
    }
}
