//! Checks real responses against the schemas that the node serves.

use serde_json::{Value, json};

pub fn openapi() -> Value {
    serde_json::from_str(include_str!("../../../schema/openapi.json")).unwrap()
}

/// `route` is a path of the OpenAPI document, less `/chain/v1`.
#[track_caller]
pub fn check_response(route: &str, body: &Value) {
    let document = openapi();
    let operation =
        document["paths"][format!("/chain/v1{route}")].as_object().unwrap().values().next();
    let schema = &operation.unwrap()["responses"]["200"]["content"]["application/json"]["schema"];
    let whole = json!({"allOf": [schema], "components": document["components"]});
    jsonschema::validate(&whole, body).unwrap_or_else(|error| panic!("{route}: {error}"));
}

pub fn events() -> jsonschema::Validator {
    let schema = serde_json::from_str(include_str!("../../../schema/events.schema.json"));
    jsonschema::validator_for(&schema.unwrap()).unwrap()
}
