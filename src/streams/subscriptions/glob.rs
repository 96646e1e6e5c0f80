//! Patterns over paths: `*` is one segment, `**` is any number of them, and the rest is literal.

/// Refuses a pattern with a wildcard inside a segment, which would silently match nothing.
pub fn check_pattern(pattern: &str) -> Result<(), &'static str> {
    match pattern.split('/').all(|part| matches!(part, "*" | "**") || !part.contains('*')) {
        true => Ok(()),
        false => Err("* and ** must stand alone between slashes"),
    }
}

/// Text that every matching path starts with.
pub fn literal_prefix(pattern: &str) -> &str {
    pattern.split('*').next().unwrap_or_default().trim_end_matches('/')
}

pub fn matches(pattern: &str, path: &str) -> bool {
    let mut pattern = pattern.split('/');
    let mut path = path.split('/');
    // Where to resume if the latest `**` has to take one more segment.
    let mut resume = None;
    loop {
        let before = path.clone();
        match (pattern.next(), path.next()) {
            (None, None) => return true,
            (Some("**"), _) => {
                path = before;
                resume = Some((pattern.clone(), path.clone()));
            }
            (Some(part), Some(segment)) if part == "*" || part == segment => {}
            _ => {
                let Some((after, rest)) = &mut resume else { return false };
                if rest.next().is_none() {
                    return false;
                }
                pattern = after.clone();
                path = rest.clone();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn by_definition(pattern: &[&str], path: &[&str]) -> bool {
        match (pattern, path) {
            (["**", rest @ ..], _) => {
                (0..=path.len()).any(|skip| by_definition(rest, &path[skip..]))
            }
            ([part, rest @ ..], [segment, more @ ..]) => {
                (*part == "*" || part == segment) && by_definition(rest, more)
            }
            _ => pattern.is_empty() && path.is_empty(),
        }
    }

    #[test]
    fn matching_follows_the_definition_and_stays_under_the_prefix() {
        let parts = |from: &'static [&str]| prop::collection::vec(prop::sample::select(from), 1..6);
        seeded(
            2000,
            (parts(&["a", "b", "*", "**"]), parts(&["a", "b", "ab"])),
            |(pattern, path)| {
                let expected = by_definition(&pattern, &path);
                let pattern = pattern.join("/");
                let path = path.join("/");
                assert_eq!(matches(&pattern, &path), expected);
                assert!(!expected || path.starts_with(literal_prefix(&pattern)));
            },
        );
    }
}
