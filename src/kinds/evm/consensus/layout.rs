//! The fields of each known type of transaction, in the order of its encoding.

/// One field of an encoded transaction. The variants with a name read an extra field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    ChainId,
    Nonce,
    GasPrice,
    PriorityFee,
    FeeCap,
    Gas,
    From,
    To,
    Value,
    Input,
    AccessList,
    BlobFeeCap,
    BlobHashes,
    Authorizations,
    /// A legacy signature's `v`, which may include the chain id.
    V,
    Parity,
    R,
    S,
    Quantity(&'static str),
    Data(&'static str),
    /// A quantity that nodes leave out if it is zero.
    OptionalQuantity(&'static str),
    /// Bytes that nodes leave out if there are none.
    OptionalData(&'static str),
    Flag(&'static str),
}

impl Field {
    /// Returns the name of the extra field that it reads.
    pub fn name(self) -> Option<&'static str> {
        use Field::*;
        match self {
            Quantity(name)
            | Data(name)
            | OptionalQuantity(name)
            | OptionalData(name)
            | Flag(name) => Some(name),
            _ => None,
        }
    }
}

pub const LEGACY: u32 = 0;
/// Ethereum's own types, which all end with a signature.
pub const SIGNED: std::ops::RangeInclusive<u32> = 0..=4;
/// A transaction from before Arbitrum's Nitro upgrade. Nodes leave out a part of its encoding, and
/// its hash is that of a legacy transaction.
pub const ARBITRUM_CLASSIC: u32 = 0x78;
pub const OP_DEPOSIT: u32 = 0x7e;

/// Returns the fields of a type, or `None` if the type is unknown.
#[rustfmt::skip]
pub fn fields(r#type: u32) -> Option<&'static [Field]> {
    use Field::*;
    Some(match r#type {
        LEGACY => &[Nonce, GasPrice, Gas, To, Value, Input, V, R, S],
        1 => &[ChainId, Nonce, GasPrice, Gas, To, Value, Input, AccessList, Parity, R, S],
        2 => &[ChainId, Nonce, PriorityFee, FeeCap, Gas, To, Value, Input, AccessList, Parity, R, S],
        3 => &[ChainId, Nonce, PriorityFee, FeeCap, Gas, To, Value, Input, AccessList, BlobFeeCap,
               BlobHashes, Parity, R, S],
        4 => &[ChainId, Nonce, PriorityFee, FeeCap, Gas, To, Value, Input, AccessList,
               Authorizations, Parity, R, S],
        // Arbitrum's deposit, unsigned, contract, retry, submit-retryable and internal types.
        0x64 => &[ChainId, Data("requestId"), From, To, Value],
        0x65 => &[ChainId, From, Nonce, GasPrice, Gas, To, Value, Input],
        0x66 => &[ChainId, Data("requestId"), From, GasPrice, Gas, To, Value, Input],
        0x68 => &[ChainId, Nonce, From, GasPrice, Gas, To, Value, Input, Data("ticketId"),
                  Data("refundTo"), Quantity("maxRefund"), Quantity("submissionFeeRefund")],
        0x69 => &[ChainId, Data("requestId"), From, Quantity("l1BaseFee"), Quantity("depositValue"),
                  GasPrice, Gas, OptionalData("retryTo"), Quantity("retryValue"), Data("beneficiary"),
                  Quantity("maxSubmissionFee"), Data("refundTo"), OptionalData("retryData")],
        0x6a => &[ChainId, Input],
        OP_DEPOSIT => &[Data("sourceHash"), From, To, OptionalQuantity("mint"), Value, Gas,
                        Flag("isSystemTx"), Input],
        _ => return None,
    })
}

/// Returns the chain id that EIP-155 folds into a legacy transaction's `v`.
pub fn chain_id_in(v: &[u8]) -> Option<u64> {
    let v = u64::from_be_bytes(crate::kinds::evm::limbs::pad(v).ok()?);
    Some(v.checked_sub(35)? / 2)
}
