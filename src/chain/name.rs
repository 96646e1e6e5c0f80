//! A chain's name, which needs no escaping in a path, a header, a metric label or a shell.

use std::{fmt, str::FromStr};

const MAX_LEN: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChainName(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidName {
    #[error(
        "a chain name is 1 to {MAX_LEN} letters, digits, '-', '_' and '.', and starts with a \
         letter or digit"
    )]
    Shape,
    #[error("a chain name cannot be only digits, because URLs would read it as a chain id")]
    Numeric,
}

impl ChainName {
    pub const DEFAULT: &str = "default";

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for ChainName {
    fn default() -> Self {
        Self(Self::DEFAULT.to_owned())
    }
}

impl FromStr for ChainName {
    type Err = InvalidName;

    fn from_str(name: &str) -> Result<Self, InvalidName> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if name.len() > MAX_LEN
            || !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !name.chars().all(allowed)
        {
            return Err(InvalidName::Shape);
        }
        if name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(InvalidName::Numeric);
        }
        Ok(Self(name.to_owned()))
    }
}

impl fmt::Display for ChainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_would_need_escaping_are_refused() {
        for name in ["default", "base-sepolia", "0g", "v1.2_x", &"a".repeat(MAX_LEN)] {
            assert_eq!(name.parse::<ChainName>().unwrap().as_str(), name);
        }
        for name in ["", "..", "-x", "a/b", "a b", "a\"", "é", &"a".repeat(MAX_LEN + 1)] {
            assert_eq!(name.parse::<ChainName>(), Err(InvalidName::Shape), "{name}");
        }
        assert_eq!("137".parse::<ChainName>(), Err(InvalidName::Numeric));
    }
}
