//! Finds the subscriptions that a change to a stream may concern, without trying the others.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

/// The ids of subscriptions, by a piece of text.
#[derive(Default)]
struct Lists(HashMap<Box<str>, BTreeSet<Arc<str>>>);

impl Lists {
    fn get(&self, text: &str) -> impl Iterator<Item = &Arc<str>> + use<'_> {
        self.0.get(text).into_iter().flatten()
    }

    fn add(&mut self, text: &str, id: &Arc<str>) {
        self.0.entry(text.into()).or_default().insert(id.clone());
    }

    fn remove(&mut self, text: &str, id: &str) {
        if self.0.get_mut(text).is_some_and(|ids| ids.remove(id) && ids.is_empty()) {
            self.0.remove(text);
        }
    }
}

#[derive(Default)]
pub struct Index {
    /// The subscriptions that name a stream, by its path.
    by_path: Lists,
    /// A pattern is listed under one of its literal segments, which every path that it matches must
    /// have. One with no such segment is listed under the empty text.
    by_segment: Lists,
}

fn literals(pattern: &str) -> impl Iterator<Item = &str> {
    pattern.split('/').filter(|segment| !segment.starts_with('*'))
}

impl Index {
    /// Lists a pattern under the segment that has the fewest so far, so `users/7/*` ends up under `7`.
    pub fn add_pattern(&mut self, pattern: &str, id: &Arc<str>) {
        let count = |segment: &&str| self.by_segment.0.get(*segment).map_or(0, BTreeSet::len);
        self.by_segment.add(literals(pattern).min_by_key(count).unwrap_or_default(), id);
    }

    pub fn remove_pattern(&mut self, pattern: &str, id: &str) {
        literals(pattern).chain([""]).for_each(|segment| self.by_segment.remove(segment, id));
    }

    pub fn add_path(&mut self, path: &str, id: &Arc<str>) {
        self.by_path.add(path, id);
    }

    pub fn remove_path(&mut self, path: &str, id: &str) {
        self.by_path.remove(path, id);
    }

    /// Returns every subscription that names or matches the path, and perhaps some that do not.
    pub fn candidates(&self, path: &str) -> impl Iterator<Item = &Arc<str>> {
        let segments = BTreeSet::from_iter(path.split('/').chain([""]));
        let patterns = segments.into_iter().flat_map(|segment| self.by_segment.get(segment));
        patterns.chain(self.by_path.get(path))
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
            assert!(index.by_segment.0.is_empty());
        });
    }

    #[test]
    fn a_change_is_tried_against_its_own_subscriptions_and_not_against_all() {
        let mut index = Index::default();
        for user in 0..10_000 {
            index.add_pattern(&format!("users/{user}/inbox/*"), &user.to_string().into());
        }
        assert!(index.candidates("users/4321/inbox/a").count() <= 3);
    }
}
