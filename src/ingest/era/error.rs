//! What can be wrong with an era file.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum EraError {
    #[error("it is not an era1 or EraE file")]
    NotEra,
    #[error("it is cut short at byte {0}. Download it again")]
    Cut(u64),
    #[error(
        "it is a beacon chain .era file, which holds no receipts, and so no logs. Use era1 or EraE \
         files"
    )]
    Beacon,
    #[error(
        "it holds no receipts, and so no logs, and only running its transactions could give them. \
         Use a file without -noreceipts in its name"
    )]
    NoReceipts,
    #[error("it is damaged or has been altered: {0}")]
    Damaged(String),
    #[error("it changed while it was being read")]
    Changed,
    #[error("it cannot be read: {0}")]
    Io(#[from] io::Error),
}

impl EraError {
    pub(super) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }

    pub(super) fn in_block(number: u64, cause: impl std::fmt::Display) -> Self {
        Self::Damaged(format!("block {number}: {cause}"))
    }
}
