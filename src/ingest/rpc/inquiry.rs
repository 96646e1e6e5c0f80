//! Gets one block that may be stored. On any mismatch it asks again, another upstream first, until
//! an answer is sound or the answers have settled.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    fetch::{Answer, Candidate, Question},
    node::Node,
    pool::Pool,
};
use crate::{
    chain::kind::Verdict,
    ingest::{
        IngestError,
        judge::{Accepted, Flaw, Refusal, Ruling},
        remote::Backoff,
    },
    kinds::evm::proof::RECEIPTS_ROOT,
};

/// How often every upstream is asked before a flawed block is taken, or a failure is returned.
const ROUNDS: u32 = 3;
/// How long a node gets to finish indexing a block, if it may be doing so.
const INDEXING_TIME: Duration = Duration::from_secs(15);

/// The best answer so far that is not sound.
struct Flawed<'a> {
    node: &'a Node,
    candidate: Box<Candidate>,
    flaw: Flaw,
}

struct Inquiry<'a> {
    pool: &'a Pool,
    question: Question,
    best: Option<Flawed<'a>>,
    /// The upstreams whose answers were worse than another's, each with the reason.
    faults: Vec<(&'a Node, IngestError)>,
    refusal: Option<IngestError>,
    failure: Option<IngestError>,
    /// Whether an upstream has said that it has no such block.
    is_absent: bool,
    /// Whether the latest answer was as flawed as the best, and differed from it.
    is_changing: bool,
    has_wrong_receipts: bool,
}

/// Counts a block against an upstream's load for as long as it is being asked for.
struct Load<'a>(&'a Node);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.load.fetch_sub(1, Relaxed);
    }
}

impl Pool {
    /// Returns the block with this number, or `None` if the upstreams have none.
    pub async fn block(&self, number: u64, chain_id: u64) -> Result<Option<Accepted>, IngestError> {
        let question =
            Question { number, chain_id, with_traces: self.options.traces, one_by_one: false };
        let inquiry = Inquiry {
            pool: self,
            question,
            best: None,
            faults: Vec::new(),
            refusal: None,
            failure: None,
            is_absent: false,
            is_changing: false,
            has_wrong_receipts: false,
        };
        inquiry.run().await
    }

    async fn ask(&self, node: &Node, question: Question) -> Result<Answer, IngestError> {
        node.load.fetch_add(1, Relaxed);
        let _load = Load(node);
        let answer = node.block(question).await?;
        if let Answer::Block(candidate) = &answer {
            self.judge.learn(&candidate.proof);
        }
        Ok(answer)
    }
}

impl<'a> Inquiry<'a> {
    async fn run(mut self) -> Result<Option<Accepted>, IngestError> {
        let Question { number, chain_id, .. } = self.question;
        let started = Instant::now();
        let mut backoff = Backoff::default();
        for round in 1.. {
            self.question.one_by_one = round == ROUNDS && self.has_wrong_receipts;
            for node in self.pool.order(number, chain_id) {
                match self.pool.ask(node, self.question).await {
                    Ok(Answer::Block(candidate)) => {
                        if let Some(accepted) = self.weigh(node, candidate, round) {
                            return Ok(Some(accepted));
                        }
                    }
                    Ok(Answer::Skipped) => return Ok(None),
                    Ok(Answer::Null) => self.note_absence(node),
                    Err(error) => {
                        self.pool.suspend(node, &error);
                        self.failure = Some(error);
                    }
                }
            }
            let may_be_late = |best: &Flawed| {
                best.flaw.doubt.is_some_and(|doubt| doubt.may_be_late) && !best.flaw.is_waived
            };
            let may_improve = self.is_changing || self.best.as_ref().is_some_and(may_be_late);
            if round >= ROUNDS && !(may_improve && started.elapsed() < INDEXING_TIME) {
                break;
            }
            let left = INDEXING_TIME.saturating_sub(started.elapsed());
            sleep((backoff.next() / 2).min(left)).await;
        }
        self.conclude().await
    }

    fn note_absence(&mut self, node: &'a Node) {
        let number = self.question.number;
        self.is_absent = true;
        if node.health.lock().head.as_ref().is_some_and(|head| head.number >= number) {
            self.faults.push((node, node.lacks(number)));
        }
    }

    /// Returns the block if there is no point in asking again.
    fn weigh(&mut self, node: &'a Node, candidate: Box<Candidate>, round: u32) -> Option<Accepted> {
        let judge = &self.pool.judge;
        let proof = &candidate.proof;
        let has_wrong_receipts = proof.verdict(RECEIPTS_ROOT).is_some_and(|it| !it.holds());
        let flaw = match judge.rule(self.question.number, proof) {
            Ruling::Sound => return Some(self.accept(node, *candidate, None)),
            Ruling::Refused(refusal) => {
                self.has_wrong_receipts |= has_wrong_receipts;
                self.refuse(node, refusal);
                return None;
            }
            Ruling::Flawed(flaw) => flaw,
        };
        let may_be_late = flaw.doubt.is_some_and(|doubt| doubt.may_be_late);
        self.has_wrong_receipts |= has_wrong_receipts && may_be_late;
        // With no hashes at all, a second answer would be no more certain than the first.
        let has_no_hashes = flaw.doubt.is_none()
            && proof.checks.iter().all(|check| check.verdict == Verdict::Incomplete);
        let is_settled = has_no_hashes || judge.is_usual(&flaw) && (round > 1 || !may_be_late);
        let answer = Flawed { node, candidate, flaw };
        let (best, worse) = match self.best.take() {
            Some(best) if best.flaw.gravity() < answer.flaw.gravity() => (best, Some(answer)),
            Some(best) if best.flaw.gravity() > answer.flaw.gravity() => (answer, Some(best)),
            // Two upstreams may differ for good, but one that changes its answer is not done.
            Some(best) if !std::ptr::eq(best.node, node) => (best, None),
            best => {
                self.is_changing =
                    best.is_some_and(|it| it.candidate.payload != answer.candidate.payload);
                (answer, None)
            }
        };
        self.faults.extend(worse.map(|worse| self.worse(worse)));
        if is_settled {
            return Some(self.accept(best.node, *best.candidate, Some(&best.flaw)));
        }
        self.best = Some(best);
        None
    }

    fn worse(&self, Flawed { node, flaw, .. }: Flawed<'a>) -> (&'a Node, IngestError) {
        let cause =
            flaw.doubt.map(|it| it.cause.to_owned()).or(flaw.unmet.first().map(|it| it.describe()));
        let number = self.question.number;
        (
            node,
            node.failure(format_args!("block {number} was wrong: {}", cause.unwrap_or_default())),
        )
    }

    fn refuse(&mut self, node: &'a Node, Refusal { cause, advice }: Refusal) {
        let upstream = node.client.upstream();
        upstream.count_failed_proof();
        self.pool.suspend(node, &node.failure(&cause));
        let refusal = IngestError::Remote(
            node.endpoint().origin(),
            format!("{}. {advice}", upstream.scrub(cause)),
        );
        self.refusal = Some(refusal);
    }

    fn accept(&mut self, node: &'a Node, candidate: Candidate, flaw: Option<&Flaw>) -> Accepted {
        let Candidate { header, payload, proof } = candidate;
        let worse = self.best.take().map(|worse| self.worse(worse));
        for (other, fault) in self.faults.drain(..).chain(worse) {
            if !std::ptr::eq(other, node) {
                self.pool.suspend(other, &fault);
            }
        }
        flaw.into_iter().for_each(|flaw| self.pool.judge.confirm(header.number(), flaw));
        let average =
            |old| Some(if old == 0 { payload.len() } else { (old * 7 + payload.len()) / 8 });
        let _ = self.pool.payload_bytes.fetch_update(Relaxed, Relaxed, average);
        Accepted { header, payload, is_proven: proof.is_proven(), origin: node.endpoint().origin() }
    }

    /// Takes the best of the flawed answers, unless the evidence now speaks against it.
    async fn conclude(mut self) -> Result<Option<Accepted>, IngestError> {
        let number = self.question.number;
        if let Some(Flawed { node, candidate, flaw }) = self.best.take() {
            // A check that fails on the first block that is asked for may hold on those around it.
            let has_failure = flaw.unmet.iter().any(|check| check.verdict != Verdict::Unknown);
            if has_failure && !flaw.is_waived && self.pool.judge.confirmations(&flaw) == 0 {
                let around =
                    [1, -1, 2, -2].into_iter().filter_map(|it| number.checked_add_signed(it));
                let ask = |number| {
                    let question =
                        Question { number, with_traces: false, one_by_one: false, ..self.question };
                    self.pool.ask(node, question)
                };
                futures_util::future::join_all(around.map(ask)).await;
            }
            match self.pool.judge.rule(number, &candidate.proof) {
                Ruling::Refused(refusal) => self.refuse(node, refusal),
                _ => return Ok(Some(self.accept(node, *candidate, Some(&flaw)))),
            }
        }
        match (self.refusal, self.failure) {
            (Some(refusal), _) => Err(refusal),
            _ if self.is_absent => Ok(None),
            (_, failure) => Err(failure.unwrap_or_else(|| self.pool.outage())),
        }
    }
}
