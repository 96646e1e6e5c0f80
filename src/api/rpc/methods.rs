//! Every method that is served. One that is not listed here never reaches an upstream.

use self::Handler::{Read, State};
use super::{
    params::{block, block_hash, number},
    read::{Method, blocks, identity, logs, traces, transactions},
};

#[derive(Clone, Copy)]
pub enum Handler {
    /// It is answered from the store, and goes to an upstream only if the store lacks what it needs.
    Read(Method),
    /// It goes to an upstream. `block` is the place of the parameter that names its block.
    State {
        block: Option<usize>,
    },
    Send,
    NewFilter,
    NewBlockFilter,
    FilterChanges,
    FilterLogs,
    UninstallFilter,
    Subscribe,
    Unsubscribe,
}

pub const GET_LOGS: &str = "eth_getLogs";

pub fn find(name: &str) -> Option<(&'static str, Handler)> {
    METHODS.iter().copied().find(|(own, _)| *own == name)
}

#[rustfmt::skip]
const METHODS: &[(&str, Handler)] = &[
    (GET_LOGS, Read(logs::get_logs)),
    ("eth_getBlockByNumber", Read(|view, out| blocks::block(view, number, out))),
    ("eth_getBlockByHash", Read(|view, out| blocks::block(view, block_hash, out))),
    ("eth_getBlockReceipts", Read(blocks::receipts)),
    ("eth_getBlockTransactionCountByNumber", Read(|view, out| blocks::transaction_count(view, number, out))),
    ("eth_getBlockTransactionCountByHash", Read(|view, out| blocks::transaction_count(view, block_hash, out))),
    ("eth_getUncleCountByBlockNumber", Read(|view, out| blocks::uncle_count(view, number, out))),
    ("eth_getUncleCountByBlockHash", Read(|view, out| blocks::uncle_count(view, block_hash, out))),
    ("eth_getUncleByBlockNumberAndIndex", Read(|view, out| blocks::uncle(view, number, out))),
    ("eth_getUncleByBlockHashAndIndex", Read(|view, out| blocks::uncle(view, block_hash, out))),
    ("eth_getTransactionByBlockNumberAndIndex", Read(|view, out| transactions::by_index(view, number, out))),
    ("eth_getTransactionByBlockHashAndIndex", Read(|view, out| transactions::by_index(view, block_hash, out))),
    ("eth_getTransactionByHash", Read(transactions::by_hash)),
    ("eth_getTransactionReceipt", Read(transactions::receipt)),
    ("eth_getRawTransactionByHash", Read(transactions::raw)),
    ("debug_getRawTransaction", Read(transactions::raw)),
    ("debug_getRawHeader", Read(blocks::raw_header)),
    ("debug_getRawBlock", Read(blocks::raw_block)),
    ("debug_getRawReceipts", Read(blocks::raw_receipts)),

    ("debug_traceBlockByNumber", Read(|view, out| traces::call_trees(view, number, out))),
    ("debug_traceBlockByHash", Read(|view, out| traces::call_trees(view, block_hash, out))),
    ("debug_traceTransaction", Read(traces::call_tree)),
    ("trace_block", Read(|view, out| traces::of_block(view, block, out))),
    ("trace_transaction", Read(traces::of_transaction)),
    ("trace_filter", Read(traces::filter)),

    ("eth_blockNumber", Read(identity::block_number)),
    ("eth_chainId", Read(identity::chain_id)),
    ("net_version", Read(identity::net_version)),
    ("web3_clientVersion", Read(identity::client_version)),
    ("web3_sha3", Read(identity::sha3)),
    ("eth_syncing", Read(|_, out| identity::constant(out, "false"))),
    ("eth_accounts", Read(|_, out| identity::constant(out, "[]"))),
    ("net_listening", Read(|_, out| identity::constant(out, "true"))),
    ("net_peerCount", Read(|_, out| identity::constant(out, r#""0x0""#))),

    ("eth_newFilter", Handler::NewFilter),
    ("eth_newBlockFilter", Handler::NewBlockFilter),
    ("eth_getFilterChanges", Handler::FilterChanges),
    ("eth_getFilterLogs", Handler::FilterLogs),
    ("eth_uninstallFilter", Handler::UninstallFilter),
    ("eth_subscribe", Handler::Subscribe),
    ("eth_unsubscribe", Handler::Unsubscribe),

    ("eth_call", State { block: Some(1) }),
    ("eth_estimateGas", State { block: Some(1) }),
    ("eth_createAccessList", State { block: Some(1) }),
    ("eth_simulateV1", State { block: Some(1) }),
    ("eth_getBalance", State { block: Some(1) }),
    ("eth_getCode", State { block: Some(1) }),
    ("eth_getTransactionCount", State { block: Some(1) }),
    ("eth_getStorageAt", State { block: Some(2) }),
    ("eth_getProof", State { block: Some(2) }),
    ("eth_feeHistory", State { block: Some(1) }),
    ("eth_gasPrice", State { block: None }),
    ("eth_maxPriorityFeePerGas", State { block: None }),
    ("eth_blobBaseFee", State { block: None }),
    ("trace_replayBlockTransactions", State { block: Some(0) }),
    ("trace_replayTransaction", State { block: None }),
    ("eth_sendRawTransaction", Handler::Send),
];
