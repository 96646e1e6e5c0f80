//! The query that a filter runs against the index, to rule out blocks without reading them.

use std::collections::BTreeMap;

/// Maps index fields to hashes. A block satisfies the clause if, in every one of these fields, it
/// has at least one of the hashes.
type Clause = BTreeMap<u8, Vec<u64>>;

/// A set of clauses, of which a matching block satisfies at least one. Alternatives that constrain
/// the same fields are merged into one clause, so the query can have false positives.
#[derive(Default)]
pub struct IndexQuery {
    /// The clauses, keyed by a bit mask of the fields that they constrain.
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

    /// Returns the clauses with their hashes sorted, or `None` if any block may match.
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
