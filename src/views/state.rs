//! A protocol's state as a JSON object, and the changes between two of them.

use alloy_primitives::U256;
use serde_json::{Map, Value};

use crate::store::StoreError;

/// A protocol's fields. Unknown values are `null`, and integers that may pass 53 bits are decimal
/// strings.
pub type State = Map<String, Value>;

pub fn parse(text: &str) -> Result<State, StoreError> {
    serde_json::from_str(text).map_err(|e| StoreError::corrupt(format!("a view's state: {e}")))
}

pub fn wide(value: U256) -> Value {
    value.to_string().into()
}

pub fn read_wide(state: &State, field: &str) -> Option<U256> {
    state.get(field)?.as_str()?.parse().ok()
}

pub fn set<'a>(state: &mut State, fields: impl IntoIterator<Item = (&'a str, Value)>) {
    state.extend(fields.into_iter().map(|(id, value)| (id.to_owned(), value)));
}

/// Divides two amounts, unless either is zero.
pub fn ratio(above: U256, below: U256) -> Option<f64> {
    Some(f64::from(above) / f64::from(below)).filter(|ratio| ratio.is_normal())
}

/// Returns the fields that differ, within nested objects too. One that is gone is `null`.
pub fn delta(before: &State, after: &State) -> State {
    let gone =
        before.keys().filter(|key| !after.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let changed = after.iter().filter_map(|(key, now)| match (before.get(key), now) {
        (Some(old), now) if old == now => None,
        (Some(Value::Object(old)), Value::Object(now)) => {
            Some((key.clone(), delta(old, now).into()))
        }
        _ => Some((key.clone(), now.clone())),
    });
    gone.chain(changed).collect()
}

/// Merges a later delta into an earlier one.
pub fn merge(earlier: &mut State, later: State) {
    for (key, value) in later {
        match (earlier.get_mut(&key), value) {
            (Some(Value::Object(inner)), Value::Object(value)) => merge(inner, value),
            (_, value) => drop(earlier.insert(key, value)),
        }
    }
}
