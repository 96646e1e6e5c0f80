//! Finds the subscriptions that a change to a stream may concern, without trying the others.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

/// The ids of subscriptions, by a piece of text.
#[derive(Default)]
struct Lists {
    ids: HashMap<Box<str>, BTreeSet<Arc<str>>>,
    total: usize,
}

impl Lists {
    fn get(&self, text: &str) -> impl Iterator<Item = &Arc<str>> + use<'_> {
        self.ids.get(text).into_iter().flatten()
    }

    fn count(&self, text: &str) -> usize {
        self.ids.get(text).map_or(0, BTreeSet::len)
    }

    fn add(&mut self, text: &str, id: &Arc<str>) {
        self.total += usize::from(self.ids.entry(text.into()).or_default().insert(id.clone()));
    }

    fn remove(&mut self, text: &str, id: &str) {
        let Some(ids) = self.ids.get_mut(text) else { return };
        self.total -= usize::from(ids.remove(id));
        if ids.is_empty() {
            self.ids.remove(text);
        }
    }
}

#[derive(Default)]
pub struct Index {
    /// The subscriptions that name a stream, by its path.
    by_path: Lists,
    /// A pattern is listed once: either by all the segments before its first wildcard, or by a literal
    /// segment after that. Every path that it matches has both.
    by_start: Lists,
    by_segment: Lists,
}

/// Splits a pattern into the part before its first wildcard, and the literal segments after that.
fn literals(pattern: &str) -> (&str, impl Iterator<Item = &str>) {
    let is_literal = |segment: &&str| !segment.starts_with('*');
    let length: usize = pattern.split('/').take_while(is_literal).map(|it| it.len() + 1).sum();
    let later = pattern.split('/').skip_while(is_literal).filter(is_literal);
    (&pattern[..length.saturating_sub(1)], later)
}

impl Index {
    /// Lists a pattern where the fewest are so far. So `users/7/*` concerns no other user, and
    /// `users/*/7` ends up under `7`.
    pub fn add_pattern(&mut self, pattern: &str, id: &Arc<str>) {
        let (start, later) = literals(pattern);
        let crowd = if start.is_empty() { usize::MAX } else { self.by_start.count(start) };
        let rarest = later.min_by_key(|segment| self.by_segment.count(segment));
        match rarest.filter(|segment| self.by_segment.count(segment) < crowd) {
            Some(segment) => self.by_segment.add(segment, id),
            None => self.by_start.add(start, id),
        }
    }

    pub fn remove_pattern(&mut self, pattern: &str, id: &str) {
        let (start, later) = literals(pattern);
        self.by_start.remove(start, id);
        later.for_each(|segment| self.by_segment.remove(segment, id));
    }

    /// Returns how many streams all subscriptions name together.
    pub fn named_count(&self) -> usize {
        self.by_path.total
    }

    pub fn add_path(&mut self, path: &str, id: &Arc<str>) {
        self.by_path.add(path, id);
    }

    pub fn remove_path(&mut self, path: &str, id: &str) {
        self.by_path.remove(path, id);
    }

    /// Returns every subscription that names or matches the path, and perhaps some that do not.
    pub fn candidates(&self, path: &str) -> impl Iterator<Item = &Arc<str>> {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([0, path.len()]);
        let by_start = ends.flat_map(|end| self.by_start.get(&path[..end]));
        let segments = BTreeSet::from_iter(path.split('/'));
        let by_segment = segments.into_iter().flat_map(|segment| self.by_segment.get(segment));
        by_start.chain(by_segment).chain(self.by_path.get(path))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{streams::subscriptions::glob, testing::seeded};

    #[test]
    fn no_matching_pattern_is_missed_and_a_removed_one_leaves_nothing() {
        let text = |from: &'static [&str]| {
            prop::collection::vec(prop::sample::select(from), 1..4).prop_map(|it| it.join("/"))
        };
        let patterns = prop::collection::btree_set(text(&["a", "b", "c", "*", "**"]), 1..20);
        seeded(500, (patterns, text(&["a", "b", "d"])), |(patterns, path)| {
            let mut index = Index::default();
            patterns.iter().for_each(|it| index.add_pattern(it, &it.as_str().into()));
            for pattern in patterns.iter().filter(|pattern| glob::matches(pattern, &path)) {
                assert!(index.candidates(&path).any(|id| **id == **pattern), "{pattern}");
            }
            patterns.iter().for_each(|pattern| index.remove_pattern(pattern, pattern));
            for lists in [index.by_start, index.by_segment] {
                assert!(lists.ids.is_empty() && lists.total == 0);
            }
        });
    }

    #[test]
    fn a_change_is_tried_against_its_own_subscriptions_and_not_against_all() {
        let mut index = Index::default();
        for user in 0..10_000 {
            index.add_pattern(&format!("users/{user}/inbox/*"), &format!("a{user}").into());
            index.add_pattern(&format!("users/*/from/{user}"), &format!("b{user}").into());
            index.add_pattern("users/7/**", &format!("c{user}").into());
        }
        assert!(index.candidates("users/4321/inbox/a").count() <= 3);
    }
}
