//! Signing in with a real wallet library.

use serde_json::{Value, json};

use super::{Driver, javascript};
use crate::harness::{Home, Node, assert_has, eventually, schema::check_response};

/// The address of the driver's first key.
const OPERATOR: &str = "0x1a642f0E3c3aF545E7AcBD38b07251B3990914F1";

fn sign_in(node: &Node) -> Option<Value> {
    Some(Driver::start(javascript("node/wallet.mjs")?.arg(&node.url)).next())
}

async fn create(node: &Node, token: &str) -> reqwest::Response {
    node.http.put(format!("{}/v1/stream/notes", node.url)).bearer_auth(token).send().await.unwrap()
}

#[tokio::test]
async fn an_operator_signs_in_both_ways_and_nobody_else_does() {
    let home = Home::new();
    let flags = "--auth --challenge-lifetime 3s --rate-anonymous 0 --log-level debug";
    let node = home.serve(&format!("{flags} --operator {}", OPERATOR.to_lowercase()));
    let Some(mut outcomes) = sign_in(&node) else { return };
    check_response("/auth/challenge", &outcomes["challenge"]);
    assert_has(outcomes["otherSite"].to_string(), &["401", "other.example"]);
    for way in ["typed", "siwe"] {
        for (attempt, status, cause) in [
            ("replayed", 401, "has been used"),
            ("expired", 401, "has expired"),
            ("stranger", 403, "not an operator"),
            ("impostor", 401, "signature is not"),
        ] {
            assert_eq!(outcomes[way][attempt]["status"], status, "{way} {attempt}");
            assert_has(outcomes[way][attempt].to_string(), &[cause]);
        }
        let good = outcomes[way]["good"].as_object_mut().unwrap();
        assert_eq!((good.remove("status"), &good["expires_in"]), (Some(json!(200)), &json!(300)));
        check_response("/auth/verify", &outcomes[way]["good"]);
        assert!(
            create(&node, outcomes[way]["good"]["access_token"].as_str().unwrap())
                .await
                .status()
                .is_success()
        );
    }

    let token = outcomes["siwe"]["good"]["access_token"].as_str().unwrap();
    let [header, claims, signature] = token.split('.').collect::<Vec<_>>()[..] else {
        panic!("{token}")
    };
    let none = base64_simd::URL_SAFE_NO_PAD.encode_to_string(r#"{"alg":"none","typ":"JWT"}"#);
    for forged in [
        format!("{none}.{claims}."),
        format!("{none}.{claims}.{signature}"),
        format!("{header}.{claims}."),
    ] {
        assert_eq!(create(&node, &forged).await.status(), 401);
    }
    assert!(!node.log().contains(signature));
    node.kill();
    let other = Home::new().serve(&format!("{flags} --operator {OPERATOR}"));
    assert_eq!(create(&other, token).await.status(), 401);
    assert_eq!(
        create(&home.serve(&format!("{flags} --operator {OPERATOR}")), token).await.status(),
        200
    );
    assert_eq!(create(&home.serve(flags), token).await.status(), 401);
}

#[tokio::test]
async fn a_token_expires() {
    let home = Home::new();
    let node = home.serve(&format!("--auth --challenge-lifetime 2s --token-lifetime 1s --rate-anonymous 0 --operator {OPERATOR}"));
    let Some(outcomes) = sign_in(&node) else { return };
    let token = outcomes["typed"]["good"]["access_token"].as_str().unwrap();
    eventually(async || {
        let text = create(&node, token).await.text().await.unwrap();
        text.contains("the token has expired").then_some(()).ok_or(text)
    })
    .await;
}
