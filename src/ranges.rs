//! A set of block numbers, kept as sorted ranges that neither overlap nor touch.

use std::ops::{Range, RangeInclusive};

use bincode::{
    Decode, Encode,
    de::Decoder,
    enc::Encoder,
    error::{DecodeError, EncodeError},
};
use rangemap::RangeSet;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ranges(RangeSet<u64>);

impl Ranges {
    pub fn insert(&mut self, numbers: Range<u64>) {
        if !numbers.is_empty() {
            self.0.insert(numbers);
        }
    }

    pub fn remove(&mut self, numbers: Range<u64>) {
        if !numbers.is_empty() {
            self.0.remove(numbers);
        }
    }

    pub fn contains(&self, number: u64) -> bool {
        self.0.contains(&number)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    /// Returns the lowest range that contains this number or lies above it.
    pub fn from(&self, number: u64) -> Option<Range<u64>> {
        self.0.overlapping(number..u64::MAX).next().cloned()
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        other.iter().for_each(|numbers| rest.remove(numbers));
        rest
    }

    pub fn shared_with(&self, other: &Self) -> Self {
        self.0.intersection(&other.0).collect()
    }

    pub fn add(&mut self, other: &Self) {
        other.iter().for_each(|numbers| self.insert(numbers));
    }

    pub fn count(&self) -> u64 {
        self.iter().map(|numbers| numbers.end - numbers.start).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Lists the lowest few ranges as people write them.
    pub fn excerpt(&self) -> String {
        const SHOWN: usize = 20;
        let spans = self.iter().take(SHOWN).map(|it| span(&(it.start..=it.end - 1)));
        let more =
            self.0.len().checked_sub(SHOWN + 1).map(|more| format!("and {} more ranges", more + 1));
        Vec::from_iter(spans.chain(more)).join(", ")
    }

    /// Narrows each range to whole segments of `size` numbers.
    pub fn narrowed(&self, size: u64) -> Self {
        self.iter().map(|it| it.start.next_multiple_of(size)..it.end / size * size).collect()
    }

    /// Widens each range to whole segments of `size` numbers.
    pub fn widened(&self, size: u64) -> Self {
        self.iter().map(|it| it.start / size * size..it.end.next_multiple_of(size)).collect()
    }
}

impl From<Range<u64>> for Ranges {
    fn from(numbers: Range<u64>) -> Self {
        std::iter::once(numbers).collect()
    }
}

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        Self(ranges.into_iter().filter(|numbers| !numbers.is_empty()).collect())
    }
}

impl Encode for Ranges {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        Vec::from_iter(self.iter()).encode(encoder)
    }
}

impl<C> Decode<C> for Ranges {
    fn decode<D: Decoder<Context = C>>(decoder: &mut D) -> Result<Self, DecodeError> {
        Vec::<Range<u64>>::decode(decoder).map(Self::from_iter)
    }
}

bincode::impl_borrow_decode!(Ranges);

/// Formats a range as people write it: `FIRST..LAST`, with both ends included.
pub fn span(numbers: &RangeInclusive<u64>) -> String {
    format!("{}..{}", numbers.start(), numbers.end())
}

pub fn half_open(numbers: &RangeInclusive<u64>) -> Range<u64> {
    *numbers.start()..numbers.end().saturating_add(1)
}

pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}
