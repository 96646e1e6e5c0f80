//! Asks one node for one whole block: its transactions, receipts, uncles and call trees.

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use prost::Message;
use serde_json::json;

use super::{
    client::Attempts,
    node::{BY_NUMBER, Node, tag},
};
use crate::{
    block::Header,
    chain::kind::{Contradiction, Proof, Verdict},
    ingest::IngestError,
    kinds::evm::{
        self, pb, proof,
        rpc::{self, Block, Receipt, calls},
    },
};

const BLOCK_RECEIPTS: &str = "eth_getBlockReceipts";
const RECEIPT: &str = "eth_getTransactionReceipt";
/// Polygon takes in state-sync events only in blocks whose number is a multiple of this.
const SPRINT: u64 = 16;
/// The name under which `--allow-unproven` lets a block be stored without some of its calls.
pub const TRACES: &str = "traces";

/// What a node is asked for.
#[derive(Clone, Copy)]
pub struct Question {
    pub number: u64,
    pub chain_id: u64,
    pub with_traces: bool,
    /// Whether to take each receipt from a call of its own, because the block's were wrong.
    pub one_by_one: bool,
}

pub enum Answer {
    Block(Box<Candidate>),
    /// The node has no block with this number, and does not say why.
    Null,
    /// The node says that the chain skips this number.
    Skipped,
}

/// A block as one node gave it.
pub struct Candidate {
    pub header: Header,
    pub payload: Vec<u8>,
    pub proof: Proof,
}

/// A block's receipts, as far as the node has them.
struct Receipts {
    found: Vec<Receipt>,
    /// Whether the node said that it has none for this block, or gave those of another.
    are_withheld: bool,
    /// Those that name another block.
    foreign: Vec<Receipt>,
}

impl Node {
    pub async fn block(&self, question: Question) -> Result<Answer, IngestError> {
        let Question { number, chain_id, .. } = question;
        let text = match self.call(BY_NUMBER, json!([tag(number), true])).await {
            Ok(Some(text)) => text,
            Ok(None) => return Ok(Answer::Null),
            Err(error) if error.is_skipped_number() => return Ok(Answer::Skipped),
            Err(error) => return Err(self.client.failure(BY_NUMBER, &error)),
        };
        let block = Block::parse(text.json()).map_err(self.not_understood(BY_NUMBER))?;
        let header = evm::header_of(&block.header).filter(|it| it.number() == number);
        let Some(header) = header.filter(|_| !proof::is_zero(&block.header.hash)) else {
            return Ok(Answer::Null);
        };
        let (receipts, uncles) =
            tokio::try_join!(self.receipts(&block, question.one_by_one), self.uncles(&block))?;
        let has_none = receipts.found.is_empty();
        let mut block = block.join(receipts.found, uncles.clone(), chain_id);
        let mut proof = proof::prove(&block, Some(chain_id));
        // Some chains' receipts always name another hash, and only the root can vouch for those.
        if has_none
            && !receipts.foreign.is_empty()
            && let Ok(again) = Block::parse(text.json())
        {
            let other = again.join(receipts.foreign, uncles, chain_id);
            let other_proof = proof::prove(&other, Some(chain_id));
            if other_proof.verdict(proof::RECEIPTS_ROOT) == Some(Verdict::Holds) {
                (block, proof) = (other, other_proof);
            }
        }
        if receipts.are_withheld && !block.omitted_transactions.is_empty() && !proof.is_proven() {
            let cause = "the node does not have its receipts".to_owned();
            proof.contradiction = Some(Contradiction { check: proof::RECEIPTS_ROOT, cause });
        }
        if question.with_traces && proof.contradiction.is_none() {
            let cause = self.add_calls(&mut block).await?;
            proof.contradiction = cause.map(|cause| Contradiction { check: TRACES, cause });
        }
        Ok(Answer::Block(Box::new(Candidate { header, payload: block.encode_to_vec(), proof })))
    }

    /// The block that the node is building, if it shows one. Not every node has receipts for it.
    pub async fn pending(&self, chain_id: u64) -> Option<(Header, Vec<u8>)> {
        let ask =
            async |method, params| self.client.call(method, params, Attempts::Probe).await.ok()?;
        let block = Block::parse(ask(BY_NUMBER, json!(["pending", true])).await?.json()).ok()?;
        let receipts = match block.has_transactions() {
            true => ask(BLOCK_RECEIPTS, json!(["pending"])).await,
            false => None,
        };
        let receipts = receipts.map(|text| Receipt::parse(text.json())).unwrap_or_default();
        let header = evm::header_of(&block.header)?;
        Some((header, block.join_pending(receipts, chain_id).encode_to_vec()))
    }

    /// Asks for the block's receipts together, and then one by one for any that are missing.
    async fn receipts(&self, block: &Block, one_by_one: bool) -> Result<Receipts, IngestError> {
        let header = &block.header;
        let mut receipts = Receipts { found: Vec::new(), are_withheld: false, foreign: Vec::new() };
        // Even a block that lists no transactions may have logs, from one that is not listed.
        let may_have_state_sync = proof::may_have_state_sync(header);
        if !block.has_transactions() && proof::is_zero(&header.logs_bloom) && !may_have_state_sync {
            return Ok(receipts);
        }
        let ways =
            [hex(&header.hash), tag(header.number)].map(|name| (BLOCK_RECEIPTS, json!([name])));
        match self.call_any(&ways).await.map(|(_, outcome)| outcome) {
            Some(Ok(Some(text))) => {
                receipts.found = Receipt::parse(text.json());
                receipts.foreign = receipts.found.extract_if(.., |it| !block.owns(it)).collect();
                receipts.are_withheld = receipts.found.is_empty() && !receipts.foreign.is_empty();
            }
            Some(Ok(None)) => receipts.are_withheld = true,
            Some(Err(error)) if !error.is_answer() => {
                return Err(self.client.failure(BLOCK_RECEIPTS, &error));
            }
            // The answer may be too large for this node, for this block alone.
            Some(Err(_)) | None => {}
        }
        let has_none = receipts.found.is_empty();
        if one_by_one {
            let listed = block.lacking(&[]);
            receipts.found.retain(|receipt| !listed.contains(receipt.transaction_hash()));
        }

        let mut hashes = block.lacking(&receipts.found);
        // Some nodes give Polygon's state-sync receipt only to those who ask for it by name.
        if may_have_state_sync && (has_none || header.number.is_multiple_of(SPRINT)) {
            let hash = Bytes::from(proof::state_sync_hash(header).to_vec());
            let is_new = !hashes.contains(&hash)
                && receipts.found.iter().all(|it| *it.transaction_hash() != hash);
            hashes.extend(is_new.then_some(hash));
        }
        let has_foreign = !receipts.foreign.is_empty();
        let answers = try_join_all(hashes.iter().map(|hash| self.ask(RECEIPT, json!([hex(hash)]))));
        for text in answers.await?.into_iter().flatten() {
            for receipt in Receipt::parse(text.json()) {
                if block.owns(&receipt) {
                    receipts.found.push(receipt);
                } else if !has_foreign {
                    receipts.foreign.push(receipt);
                }
            }
        }
        Ok(receipts)
    }

    /// Returns the block's uncles, or none unless the node has them all.
    async fn uncles(&self, block: &Block) -> Result<Vec<pb::BlockHeader>, IngestError> {
        const METHOD: &str = "eth_getUncleByBlockHashAndIndex";
        let one = async |index| match self
            .call_any(&[(METHOD, json!([hex(&block.header.hash), tag(index)]))])
            .await
        {
            Some((_, Ok(Some(text)))) => Ok(rpc::parse_header(text.json()).ok()),
            Some((_, Err(error))) if !error.is_answer() => Err(self.client.failure(METHOD, &error)),
            _ => Ok(None),
        };
        let uncles = try_join_all((0..block.uncle_count() as u64).map(one)).await?;
        Ok(Option::from_iter(uncles).unwrap_or_default())
    }

    /// Gives each transaction its calls. Returns why some have none, if that is so.
    async fn add_calls(&self, block: &mut pb::Block) -> Result<Option<String>, IngestError> {
        const SINGLE: &str = "debug_traceTransaction";
        let traces = &mut block.transaction_traces;
        if traces.is_empty() {
            return Ok(None);
        }
        let params = |name: String| json!([name, {"tracer": "callTracer"}]);
        let ways = [
            ("debug_traceBlockByHash", params(hex(&block.hash))),
            ("debug_traceBlockByNumber", params(tag(block.number))),
        ];
        let mut cause = None;
        match self.call_any(&ways).await {
            Some((_, Ok(Some(text)))) => cause = calls::add_to_block(traces, text.json()).err(),
            Some((method, Err(error))) if !error.is_answer() => {
                return Err(self.client.failure(method, &error));
            }
            _ => {}
        }

        let lacking = traces.iter_mut().filter(|trace| calls::is_lacking(trace));
        let one = async |trace: &mut pb::TransactionTrace| match self
            .call_any(&[(SINGLE, params(hex(&trace.hash)))])
            .await
        {
            Some((_, Ok(Some(text)))) => calls::add_to_transaction(trace, text.json()).err(),
            Some((_, Ok(None))) => None,
            Some((_, Err(error))) => Some(error.to_string()),
            None => Some(format!("the node lacks {SINGLE}, which --rpc-traces needs")),
        };
        let causes = join_all(lacking.map(one)).await;
        cause = causes.into_iter().flatten().next().or(cause);
        Ok(traces.iter().find(|trace| calls::is_lacking(trace)).map(|trace| {
            let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
            format!("transaction {} has no call tree{cause}", hex(&trace.hash))
        }))
    }
}

fn hex(bytes: &[u8]) -> String {
    const_hex::encode_prefixed(bytes)
}
