//! Lets an operator sign in with a wallet, by an EIP-712 challenge or a Sign-In with Ethereum
//! message.

mod siwe;
mod typed_data;

use std::{sync::Arc, time::Duration};

use alloy_primitives::{Address, B256, Signature, eip191_hash_message};
use axum::{
    Json, Router,
    body::{Body, to_bytes},
    extract::State,
    http::{Method, StatusCode},
    routing::{get, post},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    ApiError, Context,
    auth::{Access, Authenticator, Requirement},
};
use crate::{clock::Clock, text::excerpt};

const ROUTES: [&str; 3] =
    ["/chain/v1/auth/challenge", "/chain/v1/auth/verify", "/chain/v1/auth/siwe"];
const MAX_BODY_BYTES: usize = 16 << 10;
const BODY_TIME: Duration = Duration::from_secs(30);

pub fn router() -> Router<Arc<Context>> {
    Router::new()
        .route(ROUTES[0], get(challenge))
        .route(ROUTES[1], post(verify))
        .route(ROUTES[2], post(verify_siwe))
}

/// Signing in is how a client gets a credential, so it cannot need one.
pub fn access(_: &Method, path: &str) -> Option<Access> {
    ROUTES.contains(&path).then(|| Access::new(Requirement::RateLimitOnly))
}

fn auth(context: &Context) -> Result<&Authenticator, ApiError> {
    let off = || ApiError::not_found("this node runs without --auth, so it needs no token");
    context.access.auth.as_ref().ok_or_else(off)
}

async fn challenge(State(context): State<Arc<Context>>) -> Result<Json<Value>, ApiError> {
    let auth = auth(&context)?;
    let nonce = auth.nonces.issue();
    let target = auth.tokens.node_address;
    Ok(Json(json!({
        "nonce": nonce,
        "expires_at": Clock::system().now() + auth.options.challenge_lifetime.as_millis() as u64,
        "target_golem_address": target.to_string(),
        "typed_data": typed_data::to_json(&nonce, target),
    })))
}

#[derive(Deserialize)]
struct Answer {
    signature: String,
    wallet_address: Address,
    challenge: Challenge,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "challenge must be the nonce, or the whole challenge")]
enum Challenge {
    Nonce(String),
    Whole { nonce: String },
}

async fn verify(State(context): State<Arc<Context>>, body: Body) -> Result<Json<Value>, ApiError> {
    let auth = auth(&context)?;
    let answer = read::<Answer>(body).await?;
    let (Challenge::Nonce(nonce) | Challenge::Whole { nonce }) = &answer.challenge;
    let hash = typed_data::signing_hash(nonce, auth.tokens.node_address);
    grant(auth, answer.wallet_address, nonce, &hash, &answer.signature)
}

#[derive(Deserialize)]
struct Signed {
    message: String,
    signature: String,
}

async fn verify_siwe(
    State(context): State<Arc<Context>>,
    body: Body,
) -> Result<Json<Value>, ApiError> {
    let auth = auth(&context)?;
    let signed = read::<Signed>(body).await?;
    let sign_in =
        siwe::parse(&signed.message, jiff::Timestamp::now()).map_err(ApiError::unauthorized)?;
    // The request's own `Host` proves nothing: a site that got the signature would set it too.
    if !context.access.hosts.is_own_domain(sign_in.domain) {
        let domain = excerpt(sign_in.domain);
        return Err(ApiError::unauthorized(format!(
            "the message is for {domain}. See --allow-host"
        )));
    }
    grant(
        auth,
        sign_in.wallet,
        sign_in.nonce,
        &eip191_hash_message(&signed.message),
        &signed.signature,
    )
}

fn grant(
    auth: &Authenticator,
    wallet: Address,
    nonce: &str,
    hash: &B256,
    signature: &str,
) -> Result<Json<Value>, ApiError> {
    let signature = signature.parse::<Signature>().ok();
    if signature.and_then(|signature| signature.recover_address_from_prehash(hash).ok())
        != Some(wallet)
    {
        return Err(ApiError::unauthorized(format!("the signature is not {wallet}'s")));
    }
    if !auth.options.operators.contains(&wallet) {
        let message = format!("{wallet} is not an operator of this node");
        return Err(ApiError::new(StatusCode::FORBIDDEN, "FORBIDDEN", message));
    }
    auth.nonces.spend(nonce).map_err(ApiError::unauthorized)?;
    let token = auth.tokens.issue(wallet);
    let seconds = auth.tokens.lifetime.as_secs();
    Ok(Json(json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds})))
}

async fn read<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    let bytes = tokio::time::timeout(BODY_TIME, to_bytes(body, MAX_BODY_BYTES)).await;
    let too_much = || {
        ApiError::bad_request(format!(
            "the body must come whole, in {MAX_BODY_BYTES} bytes or less"
        ))
    };
    let bytes = bytes.ok().and_then(Result::ok).ok_or_else(too_much)?;
    serde_json::from_slice(&bytes)
        .map_err(|error| ApiError::bad_request(format!("the body: {error}")))
}
