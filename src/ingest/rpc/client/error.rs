//! Why a call failed, and what that says about making it again.

use bytes::Bytes;
use reqwest::StatusCode;

#[derive(Debug, Clone, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Unreachable(String),
    #[error("the rate limit is exceeded{}", .0.as_ref().map(|said| format!(": {said}")).unwrap_or_default())]
    Limited(Option<String>),
    #[error("the answer is {0}")]
    Status(StatusCode),
    #[error("the node answers {code}: {message}")]
    Refused { code: i64, message: String, data: Option<Bytes> },
    #[error("the answer is not understood: {0}")]
    Malformed(String),
    /// Something else than a JSON-RPC node is at this address. The text says what.
    #[error("the answer is not understood: {0}")]
    NotRpc(&'static str),
}

fn says_any(message: &str, signs: &[&str]) -> bool {
    let message = message.to_lowercase();
    signs.iter().any(|sign| message.contains(sign))
}

const RATE_SIGNS: [&str; 9] = [
    "rate limit",
    "rate-limit",
    "ratelimit",
    "request limit",
    "too many requests",
    "per second",
    "/sec",
    "throttl",
    "slow down",
];
/// These may also be in the refusal of a method that the plan does not include.
const QUOTA_SIGNS: [&str; 3] = ["compute units", "quota", "capacity"];
const METHOD_NOT_FOUND: i64 = -32601;

/// Whether a text plainly speaks of a rate limit. A limit in other words is found by its effect.
pub fn speaks_of_limit(text: &str) -> bool {
    says_any(text, &RATE_SIGNS)
}

impl CallError {
    /// Makes the error for a JSON-RPC error object.
    pub fn refused(code: i64, message: String, data: Option<Bytes>) -> Self {
        let refusal = Self::Refused { code, message: message.clone(), data };
        let is_about_quota = code != METHOD_NOT_FOUND && says_any(&message, &QUOTA_SIGNS);
        // A contract chooses the text of its own revert, and a node may quote a client's parameters.
        let is_others_text = refusal.is_revert() || refusal.is_about_parameters();
        match !is_others_text && (code == 429 || speaks_of_limit(&message) || is_about_quota) {
            true => Self::Limited(Some(message)),
            false => refusal,
        }
    }

    fn says(&self, signs: &[&str]) -> bool {
        matches!(self, Self::Refused { message, .. } if says_any(message, signs))
    }

    fn code(&self) -> Option<i64> {
        if let Self::Refused { code, .. } = self { Some(*code) } else { None }
    }

    /// Whether the node does not take this method.
    pub fn is_unsupported(&self) -> bool {
        const SIGNS: [&str; 5] =
            ["support", "does not exist", "not allowed", "not found", "available"];
        self.code() == Some(METHOD_NOT_FOUND)
            || self.says(&["not implemented"])
            || self.says(&["method"]) && self.says(&SIGNS)
            || matches!(self, Self::Status(status) if matches!(status.as_u16(), 405 | 501))
    }

    pub fn is_about_parameters(&self) -> bool {
        self.code() == Some(-32602)
    }

    pub fn is_about_batches(&self) -> bool {
        self.says(&["batch"])
    }

    /// Whether the node says that the chain has no block with this number, as Filecoin's do.
    pub fn is_skipped_number(&self) -> bool {
        self.says(&["null round"])
    }

    /// Whether the node says that it does not know the `finalized` tag, or has no such block.
    pub fn denies_finality(&self) -> bool {
        #[rustfmt::skip]
        const SIGNS: [&str; 15] = [
            "finalized", " tag", "not found", "unknown block", "does not exist", "not support",
            "unsupported", "invalid block", "invalid arg", "invalid param", "invalid digit",
            "invalid syntax", "hex", "unmarshal", "parse",
        ];
        self.is_about_parameters() || self.code() == Some(-39001) || self.says(&SIGNS)
    }

    pub fn is_revert(&self) -> bool {
        self.code() == Some(3) || self.says(&["revert"])
    }

    /// Whether the node itself turned the call down, so that it is up.
    pub fn is_answer(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Limited(_) => false,
            Self::Status(status) => status.is_client_error() || self.is_unsupported(),
            Self::Refused { .. } | Self::Malformed(_) | Self::NotRpc(_) => true,
        }
    }

    /// Whether making the same call again would surely give the same answer.
    pub fn is_final(&self) -> bool {
        match self {
            Self::NotRpc(_) => true,
            Self::Status(status) => matches!(status.as_u16(), 401 | 404 | 405 | 415 | 501),
            _ => {
                self.is_unsupported()
                    || self.is_about_parameters()
                    || self.is_skipped_number()
                    || self.is_revert()
            }
        }
    }
}
