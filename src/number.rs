//! Reads whole numbers as people type them, in flags and in URLs.

const EXPECTED: &str = "expected a whole number, such as 17686120, 17,686,120, 18M or 0x10de268";
const TOO_LARGE: &str = "the number is too large";

/// What may stand between groups of three digits. The last two are the no-break spaces of web
/// pages.
const GROUP_SEPARATORS: [char; 5] = [',', '\'', ' ', '\u{a0}', '\u{202f}'];

/// Parses decimal or `0x` hex, with underscores, groups of three digits, or the suffixes k, M and
/// B. Whatever could mean two things, such as `1,5` or `17.686`, is refused.
pub fn parse(text: &str) -> Result<u64, &'static str> {
    let text = text.trim();
    let text = text.strip_prefix('+').unwrap_or(text).replace('_', "");
    if let Some(hex) = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        return digits(hex, 16);
    }
    if text.starts_with('-') {
        return Err("the number cannot be negative");
    }
    let zeros = match text.chars().last() {
        Some('k' | 'K') => 3,
        Some('m' | 'M') => 6,
        Some('b' | 'B') => 9,
        _ => return digits(&ungrouped(&text).ok_or(EXPECTED)?, 10),
    };
    let mantissa = text[..text.len() - 1].trim_end();
    // `1,500k` is one and a half million to some, and fifteen hundred to others.
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() || fraction.len() > zeros {
        return Err(EXPECTED);
    }
    digits(&format!("{whole}{fraction:0<zeros$}"), 10)
}

/// The text without the separators between its groups of digits, if they stand where they belong.
fn ungrouped(text: &str) -> Option<String> {
    let groups: Vec<_> = text.split(GROUP_SEPARATORS).collect();
    let (first, rest) = groups.split_first()?;
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.iter().all(|group| group.len() == 3);
    (rest.is_empty() || is_grouped).then(|| groups.concat())
}

fn digits(text: &str, radix: u32) -> Result<u64, &'static str> {
    if text.is_empty() || !text.chars().all(|c| c.is_digit(radix)) {
        return Err(EXPECTED);
    }
    u64::from_str_radix(text, radix).map_err(|_| TOO_LARGE)
}

/// Removes the separators from a quantity such as `1_000MiB` or `1,000 ms`, so that it can be
/// passed to a parser that knows the unit.
pub fn without_separators(text: &str) -> String {
    let text = text.trim().replace('_', "");
    let is_numeric = |c: char| c.is_ascii_digit() || GROUP_SEPARATORS.contains(&c);
    let (number, rest) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
    match ungrouped(number.trim_end()) {
        Some(number) => number + rest,
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_as_people_type_them() {
        for (text, number) in [
            ("0", 0),
            ("007", 7),
            (" +16 ", 16),
            ("0x10", 16),
            ("0XFF", 255),
            ("0x1b", 27),
            ("0xffff_ffff_ffff_ffff", u64::MAX),
            ("1_000", 1000),
            ("17,686,120", 17_686_120),
            ("17 686 120", 17_686_120),
            ("17\u{202f}686\u{202f}120", 17_686_120),
            ("17'686'120", 17_686_120),
            ("18M", 18_000_000),
            ("17.5m", 17_500_000),
            ("17.686120M", 17_686_120),
            ("100 k", 100_000),
            ("1B", 1_000_000_000),
        ] {
            assert_eq!(parse(text), Ok(number), "{text}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_not_whole_is_refused() {
        for text in [
            "",
            "M",
            "0x",
            "0x+1",
            "++1",
            "ten",
            "1,5",
            "1,50",
            "1,5000",
            "1000,000",
            "0,500",
            ",100",
            "100,",
            "1.5",
            "17.686",
            "17.686.120",
            "1,500k",
            "1.2345k",
            ".5M",
            "1.-5M",
            "1e6",
            "1MB",
            "١",
        ] {
            assert_eq!(parse(text), Err(EXPECTED), "{text}");
        }
        assert_eq!(parse("18446744073709551616"), Err(TOO_LARGE));
        assert_eq!(parse("18446744074B"), Err(TOO_LARGE));
        assert_eq!(parse("-1"), Err("the number cannot be negative"));
    }

    #[test]
    fn a_quantity_loses_only_the_separators_of_whole_groups() {
        for (text, plain) in [
            ("1,024 MiB", "1024MiB"),
            ("1_000ms", "1000ms"),
            ("1.5GiB", "1.5GiB"),
            ("1,5GiB", "1,5GiB"),
            ("1h 30m", "1h 30m"),
        ] {
            assert_eq!(without_separators(text), plain);
        }
    }
}
