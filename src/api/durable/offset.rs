//! Offsets as clients see them: two numbers of 16 digits, so that they sort as text.

use std::{fmt, str::FromStr};

const DIGITS: usize = 16;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub u64, pub u64);

impl FromStr for Offset {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let number = |part: &str| {
            let is_padded = part.len() == DIGITS && part.bytes().all(|byte| byte.is_ascii_digit());
            part.parse().ok().filter(|_| is_padded).ok_or(())
        };
        let (high, low) = text.split_once('_').ok_or(())?;
        Ok(Self(number(high)?, number(low)?))
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:0DIGITS$}_{:0DIGITS$}", self.0, self.1)
    }
}
