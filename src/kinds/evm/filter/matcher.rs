//! Finds the entries of a filter that match a row, in a time that does not depend on how many
//! entries there are.
//!
//! Entries that constrain the same fields share a hash table, which is keyed by those fields'
//! values. A row therefore costs one look-up for each combination of fields in use, and there are
//! few of those.

use std::hash::Hash;

use foldhash::{HashMap, fast::RandomState};
use indexmap::{IndexMap, IndexSet};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{IndexQuery, Row};
use crate::kinds::evm::limbs::WORD_LEN;

/// A field that filters can constrain. The numbers are stored in indexes and seed their hashes, so
/// they must never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Field {
    LogAddress = 0,
    Topic0 = 1,
    Topic1 = 2,
    Topic2 = 3,
    Topic3 = 4,
    Sender = 5,
    Recipient = 6,
    Callee = 7,
    WithdrawalAddress = 8,
    Validator = 9,
    /// The first four bytes of a call's input. It is the one field that is not indexed.
    Selector = 10,
}

impl Field {
    pub const TOPICS: [Self; 4] = [Self::Topic0, Self::Topic1, Self::Topic2, Self::Topic3];
    /// How many fields are indexed. They are the ones with numbers below this.
    pub const INDEXED: usize = Self::Selector as usize;
}

/// A field's value in the form that it has in a row, padded with zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value([u8; WORD_LEN]);

impl Value {
    #[inline]
    pub fn new(encoded: &[u8]) -> Self {
        let mut value = [0; WORD_LEN];
        value[..encoded.len()].copy_from_slice(encoded);
        Self(value)
    }

    /// Returns the value's place in a [`Table`]'s screen, as a word's index and a bit mask. It is
    /// far cheaper to compute than a hash, and collides far more often.
    fn place(&self) -> (usize, u64) {
        let folded =
            self.0.as_chunks().0.iter().fold(0, |all, word| all ^ u64::from_le_bytes(*word));
        let mixed = folded.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed >> 59) as usize, 1 << (mixed >> 53 & 63))
    }

    pub fn hash(&self, field: Field) -> u64 {
        xxh3_64_with_seed(&self.0, field as u64)
    }
}

/// The values that a row must have in some fields. Several values for one field are alternatives.
pub type Conditions = Vec<(Field, Value)>;

#[derive(PartialEq, Eq, Hash)]
struct Entry<R> {
    /// These are sorted, so that they can be grouped by field and searched.
    conditions: Conditions,
    rule: R,
}

impl<R> Entry<R> {
    fn by_field(&self) -> impl Iterator<Item = &[(Field, Value)]> + Clone {
        self.conditions.chunk_by(|a, b| a.0 == b.0)
    }
}

/// A hash table of the entries that are looked up by the same fields.
#[derive(Default)]
struct Table {
    fields: Vec<Field>,
    /// A bit set of the values that entries want in the first field. It rejects most rows before
    /// anything is hashed.
    screen: [u64; 32],
    /// Maps the sum of the fields' hashes to the first node of a linked list in `nodes`.
    heads: HashMap<u64, u32>,
    /// Each node holds the index of an entry, and the index of the next node.
    nodes: Vec<(u32, Option<u32>)>,
}

impl Table {
    fn may_match(&self, row: &impl Row) -> bool {
        self.fields.first().is_none_or(|field| {
            row.value(*field)
                .map(|value| value.place())
                .is_some_and(|(word, bit)| self.screen[word] & bit != 0)
        })
    }
}

/// A set of filter entries. Each has conditions, and a rule `R` that is returned when a row meets
/// them.
pub struct Matcher<R> {
    entries: IndexSet<Entry<R>, RandomState>,
    /// The tables are keyed by the [`mask`] of their fields.
    tables: IndexMap<u16, Table, RandomState>,
    /// For each entry, these are the fields that are not in its table's key, and so must be checked
    /// after the look-up.
    unkeyed: Vec<Vec<Field>>,
}

impl<R> Default for Matcher<R> {
    fn default() -> Self {
        Self { entries: IndexSet::default(), tables: IndexMap::default(), unkeyed: Vec::new() }
    }
}

impl<R: Eq + Hash> Matcher<R> {
    /// Adds an entry, unless an equal one is there already.
    pub fn add(&mut self, mut conditions: Conditions, rule: R) {
        conditions.sort_unstable();
        conditions.dedup();
        let (index, is_new) = self.entries.insert_full(Entry { conditions, rule });
        if !is_new {
            return;
        }
        // The first field that has alternatives gets a key for each of them. That is normally the
        // address, which entries share far less often than signatures. A key for every combination
        // of alternatives would be too many, so later fields with alternatives stay out of the key.
        let groups = self.entries[index].by_field();
        let spread = groups
            .clone()
            .find(|group| group.len() > 1)
            .or(groups.clone().next())
            .unwrap_or_default();
        let is_spread = |group: &&[(Field, Value)]| group[0].0 == spread[0].0;
        let keyed = groups.clone().filter(|group| group.len() == 1 || is_spread(group));
        let others = keyed.clone().filter(|group| !is_spread(group));
        let base = others.fold(0u64, |sum, group| sum.wrapping_add(group[0].1.hash(group[0].0)));
        let keys = spread.iter().map(|(field, value)| base.wrapping_add(value.hash(*field)));

        let table = self.tables.entry(mask(keyed.clone())).or_insert_with(|| Table {
            fields: keyed.clone().map(|group| group[0].0).collect(),
            ..Table::default()
        });
        for (word, bit) in keyed.take(1).flatten().map(|(_, value)| value.place()) {
            table.screen[word] |= bit;
        }
        for key in keys.chain(spread.is_empty().then_some(0)) {
            let next = table.heads.insert(key, table.nodes.len() as u32);
            table.nodes.push((index as u32, next));
        }
        self.unkeyed
            .push(groups.filter(|g| g.len() > 1 && !is_spread(g)).map(|g| g[0].0).collect());
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns the rule of each entry that the row matches.
    pub(in crate::kinds::evm) fn rules<'a>(
        &'a self,
        row: &'a impl Row,
    ) -> impl Iterator<Item = &'a R> {
        self.tables.values().filter(|table| table.may_match(row)).flat_map(move |table| {
            let add =
                |sum: u64, field: &Field| Some(sum.wrapping_add(row.value(*field)?.hash(*field)));
            let first =
                table.fields.iter().try_fold(0, add).and_then(|key| table.heads.get(&key).copied());
            let nodes = std::iter::successors(first, |node| table.nodes[*node as usize].1);
            nodes.filter_map(move |node| {
                let index = table.nodes[node as usize].0 as usize;
                let entry = &self.entries[index];
                let holds = |field: &Field| {
                    row.value(*field).is_some_and(|value| {
                        entry.conditions.binary_search(&(*field, value)).is_ok()
                    })
                };
                // The keyed fields are checked too, since two sums can be equal by chance.
                table.fields.iter().chain(&self.unkeyed[index]).all(holds).then_some(&entry.rule)
            })
        })
    }

    pub(in crate::kinds::evm) fn matches(&self, row: &impl Row) -> bool {
        self.rules(row).next().is_some()
    }

    /// Adds to an index query the values that a block must have for some entry to match one of its
    /// rows.
    pub fn add_to(&self, query: &mut IndexQuery) {
        for entry in &self.entries {
            let groups = entry.by_field().filter(|group| (group[0].0 as usize) < Field::INDEXED);
            query.allow(groups.map(|group| {
                (group[0].0 as u8, group.iter().map(|(field, value)| value.hash(*field)))
            }));
        }
    }
}

/// Returns a mask with a bit set for the field of each group of conditions.
fn mask<'a>(groups: impl Iterator<Item = &'a [(Field, Value)]>) -> u16 {
    groups.fold(0, |mask, group| mask | 1 << group[0].0 as u16)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// A row that has the value 0 in every field, and counts how often it is read.
    struct Counting(Cell<usize>);

    impl Row for Counting {
        fn value(&self, _: Field) -> Option<Value> {
            self.0.set(self.0.get() + 1);
            Some(Value::new(&[0]))
        }
    }

    #[test]
    fn entries_that_share_signatures_add_no_work_for_a_row() {
        let work = |entries: u32| {
            let mut matcher = Matcher::default();
            for id in 0..entries {
                let addresses =
                    [2 * id, 2 * id + 1].map(|n| (Field::LogAddress, Value::new(&n.to_le_bytes())));
                let signatures = [0, 1, 2].map(|n| (Field::Topic0, Value::new(&[n])));
                matcher.add([&addresses[..], &signatures].concat(), id);
            }
            let row = Counting(Cell::new(0));
            assert_eq!(matcher.rules(&row).collect::<Vec<_>>(), [&0]);
            row.0.get()
        };
        assert_eq!(work(1000), work(1));
    }
}
