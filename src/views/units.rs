//! Prints amounts and prices as plain decimals, in whole tokens and with no exponent.

use alloy_primitives::U256;

use super::tokens::Token;

/// Prices are worked out in floating point, which is exact to more digits than this.
const SIGNIFICANT_DIGITS: usize = 12;

/// Prints an amount of a token's smallest units exactly, if it and the token's decimals are known.
pub fn amount(amount: Option<U256>, token: Option<&Token>) -> Option<String> {
    Some(whole(amount?, token?.decimals?))
}

pub fn whole(amount: U256, decimals: u8) -> String {
    shifted(&amount.to_string(), -i32::from(decimals))
}

/// Turns a price in smallest units into whole units of the second token for one of the first.
pub fn price(raw: Option<f64>, tokens: &[Token]) -> Option<String> {
    let [first, second] = tokens else { return None };
    rounded(raw?, i32::from(first.decimals?) - i32::from(second.decimals?))
}

/// Prints a value that is not negative, times a power of ten.
pub fn rounded(value: f64, power: i32) -> Option<String> {
    let fraction = SIGNIFICANT_DIGITS - 1;
    let text = format!("{value:.fraction$e}");
    let (digits, exponent) = text.split_once('e').filter(|_| value.is_sign_positive())?;
    let exponent = exponent.parse::<i32>().ok()? + power - fraction as i32;
    Some(shifted(&digits.replace('.', ""), exponent))
}

/// Prints a whole number times a power of ten.
fn shifted(digits: &str, power: i32) -> String {
    let places = power.min(0).unsigned_abs() as usize;
    let zeros = "0".repeat(power.max(0) as usize);
    let padded = format!("{digits:0>places$}{zeros}");
    let (whole, fraction) = padded.split_at(padded.len() - places);
    let whole = Some(whole.trim_start_matches('0')).filter(|it| !it.is_empty()).unwrap_or("0");
    match fraction.trim_end_matches('0') {
        "" => whole.to_owned(),
        fraction => format!("{whole}.{fraction}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_exact_and_have_no_needless_zero() {
        for (amount, decimals, text) in
            [(0, 18, "0"), (5, 3, "0.005"), (1500, 3, "1.5"), (2000, 3, "2"), (120, 0, "120")]
        {
            assert_eq!(whole(U256::from(amount), decimals), text);
        }
        assert_eq!(whole(U256::MAX, 255).len(), 257);
    }

    #[test]
    fn a_price_has_twelve_digits_and_no_exponent() {
        for (value, power, text) in [
            (504_007_000.123_456, -12, "0.000504007000123"),
            (2.0 / 3.0, 15, "666666666667000"),
            (0.1 + 0.2, 0, "0.3"),
            (0.0, 6, "0"),
        ] {
            assert_eq!(rounded(value, power).unwrap(), text);
        }
        assert_eq!([f64::NAN, f64::INFINITY, -1.0].map(|it| rounded(it, 0)), [None, None, None]);
    }
}
