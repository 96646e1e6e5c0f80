//! What a filter asks of the index.

use std::collections::BTreeMap;

/// For some fields of the index, hashes of which a block must have one in each field.
type Clause = BTreeMap<u8, Vec<u64>>;

/// A block may match if it satisfies any clause. Alternatives that constrain the same fields share a
/// clause, so a few blocks that do not match may satisfy it too.
#[derive(Default)]
pub struct IndexQuery {
    /// By a bit mask of their fields.
    clauses: BTreeMap<u32, Clause>,
}

impl IndexQuery {
    /// Lets every block through.
    pub fn allow_all(&mut self) {
        self.clauses.entry(0).or_default();
    }

    /// Lets a block through if, in each of these fields, it has one of the hashes.
    pub fn allow(&mut self, fields: impl Iterator<Item = (u8, impl Iterator<Item = u64>)> + Clone) {
        let mask = fields.clone().fold(0, |mask, (field, _)| mask | 1 << field);
        let clause = self.clauses.entry(mask).or_default();
        for (field, hashes) in fields {
            clause.entry(field).or_default().extend(hashes);
        }
    }

    /// The clauses with their hashes sorted, or `None` if any block may match.
    pub fn into_clauses(self) -> Option<Vec<Clause>> {
        if self.clauses.contains_key(&0) {
            return None;
        }
        let mut clauses: Vec<_> = self.clauses.into_values().collect();
        for hashes in clauses.iter_mut().flat_map(Clause::values_mut) {
            hashes.sort_unstable();
            hashes.dedup();
        }
        Some(clauses)
    }
}
