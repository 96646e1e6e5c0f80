//! Gets one block that may be stored. On any mismatch it asks again, another upstream first, until
//! an answer is sound or the answers have settled.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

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
/// The next upstream is asked too if one takes this long, and `HEDGE_FACTOR` times as long as usual.
const MIN_HEDGE_TIME: Duration = Duration::from_secs(2);
const HEDGE_FACTOR: u32 = 4;

pub enum Found {
    Block(Accepted),
    /// No upstream has a block with this number.
    Null,
    /// An upstream says that the chain skips this number.
    Skipped,
}

/// An answer that may be stored, but is not sound.
struct Flawed<'a> {
    node: &'a Node,
    candidate: Box<Candidate>,
    flaw: Flaw,
}

struct Inquiry<'a> {
    pool: &'a Pool,
    question: Question,
    /// The latest flawed answer of each upstream.
    flawed: Vec<Flawed<'a>>,
    /// The upstreams that are at fault if another has the block, each with the reason.
    faults: Vec<(&'a Node, IngestError)>,
    refusal: Option<IngestError>,
    failure: Option<IngestError>,
    /// Whether an upstream has said that it has no such block.
    is_absent: bool,
    /// Whether an upstream's answer has changed in this round.
    is_changing: bool,
    has_wrong_receipts: bool,
}

/// Counts a block against an upstream's load for as long as it is being asked for.
struct Load<'a>(&'a Node);

impl<'a> Load<'a> {
    fn on(node: &'a Node) -> Self {
        node.load.fetch_add(1, Relaxed);
        Self(node)
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.load.fetch_sub(1, Relaxed);
    }
}

fn add_to_average(average: &AtomicUsize, value: usize) {
    let _ = average.fetch_update(Relaxed, Relaxed, |old| {
        Some(if old == 0 { value } else { (old * 7 + value) / 8 })
    });
}

impl Pool {
    pub async fn block(&self, number: u64, chain_id: u64) -> Result<Found, IngestError> {
        let inquiry = Inquiry {
            pool: self,
            question: Question {
                number,
                chain_id,
                with_traces: self.options.traces,
                one_by_one: false,
            },
            flawed: Vec::new(),
            faults: Vec::new(),
            refusal: None,
            failure: None,
            is_absent: false,
            is_changing: false,
            has_wrong_receipts: false,
        };
        inquiry.run().await
    }

    async fn ask<'a>(
        &self,
        node: &'a Node,
        question: Question,
    ) -> (&'a Node, Result<Answer, IngestError>) {
        let _load = Load::on(node);
        let started = Instant::now();
        let answer = node.block(question).await;
        if let Ok(Answer::Block(candidate)) = &answer {
            self.judge.learn(&candidate.proof);
            add_to_average(&self.block_millis, started.elapsed().as_millis() as usize);
            add_to_average(&self.payload_bytes, candidate.payload.len());
        }
        (node, answer)
    }
}

impl<'a> Inquiry<'a> {
    async fn run(mut self) -> Result<Found, IngestError> {
        let started = Instant::now();
        let mut backoff = Backoff::default();
        for round in 1.. {
            self.question.one_by_one = round == ROUNDS && self.has_wrong_receipts;
            self.is_changing = false;
            if let Some(found) = self.round(round).await {
                return Ok(found);
            }
            let may_be_late =
                self.best().is_some_and(|best| best.flaw.may_be_late() && !best.flaw.is_waived);
            let left = INDEXING_TIME.saturating_sub(started.elapsed());
            if round >= ROUNDS && (left.is_zero() || !(may_be_late || self.is_changing)) {
                break;
            }
            sleep((backoff.next() / 2).min(left)).await;
        }
        self.conclude().await
    }

    /// Asks each upstream in turn, until there is no point in asking another.
    async fn round(&mut self, round: u32) -> Option<Found> {
        let pool = self.pool;
        let Question { number, chain_id, .. } = self.question;
        let usual = Duration::from_millis(pool.block_millis.load(Relaxed) as u64);
        let hedge_time = MIN_HEDGE_TIME.max(usual * HEDGE_FACTOR);
        let mut waiting = pool.order(number, chain_id).into_iter();
        let mut asking = FuturesUnordered::new();
        let mut last = None;
        loop {
            if let Some(node) = waiting.next() {
                asking.push(pool.ask(node, self.question));
                last = Some(node);
            }
            let time_limit = if waiting.len() > 0 { hedge_time } else { Duration::MAX };
            let Ok(next) = timeout(time_limit, asking.next()).await else {
                self.faults.extend(last.map(|node| (node, node.failure("it is slow to answer"))));
                continue;
            };
            match next {
                Some((node, Ok(Answer::Block(candidate)))) => {
                    if let Some(sound) = self.weigh(node, candidate) {
                        return Some(Found::Block(self.accept(node, *sound, None)));
                    }
                }
                Some((_, Ok(Answer::Skipped))) => return Some(Found::Skipped),
                Some((node, Ok(Answer::Null))) => self.note_absence(node),
                Some((node, Err(error))) => {
                    pool.suspend(node, &error);
                    self.failure = Some(error);
                }
                None => return None,
            }
            if asking.is_empty() && self.is_settled(round, waiting.as_slice()) {
                let Flawed { node, candidate, flaw } = self.take_best()?;
                return Some(Found::Block(self.accept(node, *candidate, Some(&flaw))));
            }
        }
    }

    fn note_absence(&mut self, node: &'a Node) {
        let number = self.question.number;
        self.is_absent = true;
        if node.health.lock().head.as_ref().is_some_and(|head| head.number >= number) {
            self.faults.push((node, node.lacks(number)));
        }
    }

    /// Returns an answer if it is sound, and otherwise records it.
    fn weigh(&mut self, node: &'a Node, candidate: Box<Candidate>) -> Option<Box<Candidate>> {
        let has_wrong_receipts =
            candidate.proof.verdict(RECEIPTS_ROOT).is_some_and(|it| !it.holds());
        match self.pool.judge.rule(self.question.number, &candidate.proof) {
            Ruling::Sound => return Some(candidate),
            Ruling::Refused(refusal) => {
                self.has_wrong_receipts |= has_wrong_receipts;
                self.refuse(node, refusal);
            }
            Ruling::Flawed(flaw) => {
                self.has_wrong_receipts |= has_wrong_receipts && flaw.may_be_late();
                let answer = Flawed { node, candidate, flaw };
                match self.flawed.iter_mut().find(|earlier| earlier.node.place == node.place) {
                    Some(earlier) if earlier.flaw.gravity() < answer.flaw.gravity() => {}
                    Some(earlier) => {
                        self.is_changing |= earlier.candidate.payload != answer.candidate.payload;
                        *earlier = answer;
                    }
                    None => self.flawed.push(answer),
                }
            }
        }
        None
    }

    fn best(&self) -> Option<&Flawed<'a>> {
        self.flawed.iter().min_by_key(|answer| answer.flaw.gravity())
    }

    fn take_best(&mut self) -> Option<Flawed<'a>> {
        let place = self.best()?.node.place;
        self.flawed.extract_if(.., |answer| answer.node.place == place).next()
    }

    /// Whether the best answer's flaw is a trait of the chain. It must be usual for its upstream,
    /// and for each that has yet to be asked and is in step.
    fn is_settled(&self, round: u32, unasked: &[&Node]) -> bool {
        let Some(Flawed { node, candidate, flaw }) = self.best() else { return false };
        let is_usual = |node: &Node| self.pool.judge.is_usual(flaw, node.place);
        // With no hashes at all, a second answer would be no more certain than the first.
        let has_no_hashes =
            candidate.proof.checks.iter().all(|it| it.verdict == Verdict::Incomplete);
        has_no_hashes && flaw.doubt.is_none() && !flaw.is_waived
            || is_usual(node)
                && (round > 1 || !flaw.may_be_late())
                && unasked.iter().all(|other| is_usual(other) || other.health.lock().is_lagging)
    }

    fn refuse(&mut self, node: &'a Node, Refusal { cause, advice }: Refusal) {
        let upstream = node.client.upstream();
        upstream.count_failed_proof();
        self.pool.suspend(node, &node.failure(&cause));
        let text = format!("{}. {advice}", upstream.scrub(cause));
        self.refusal = Some(IngestError::Remote(node.endpoint().origin(), text));
    }

    /// Takes an answer, and suspends the upstreams that did worse.
    fn accept(&mut self, node: &'a Node, candidate: Candidate, flaw: Option<&Flaw>) -> Accepted {
        let Candidate { header, payload, proof } = candidate;
        let number = header.number();
        let is_worse =
            |other: &&Flawed| flaw.is_none_or(|flaw| flaw.gravity() < other.flaw.gravity());
        let worse = self.flawed.iter().filter(is_worse).map(|Flawed { node, flaw, .. }| {
            (*node, node.failure(format_args!("block {number} was wrong: {flaw}")))
        });
        for (other, fault) in self.faults.drain(..).chain(worse) {
            if other.place != node.place {
                self.pool.suspend(other, &fault);
            }
        }
        if let Some(flaw) = flaw {
            let agreeing =
                self.flawed.iter().filter(|other| other.flaw == *flaw).map(|it| it.node.place);
            self.pool.judge.confirm(number, flaw, agreeing.chain([node.place]));
        }
        Accepted { header, payload, is_proven: proof.is_proven(), origin: node.endpoint().origin() }
    }

    /// Takes the best of the flawed answers, unless the evidence now speaks against it.
    async fn conclude(mut self) -> Result<Found, IngestError> {
        let number = self.question.number;
        if let Some(Flawed { node, candidate, flaw }) = self.take_best() {
            // A check that fails on the first block that is asked for may hold on those around it.
            let has_failure = flaw.unmet.iter().any(|check| check.verdict != Verdict::Unknown);
            if has_failure && !flaw.is_waived && self.pool.judge.is_new(&flaw) {
                let around =
                    [1, -1, 2, -2].into_iter().filter_map(|it| number.checked_add_signed(it));
                let plain = Question { with_traces: false, one_by_one: false, ..self.question };
                join_all(around.map(|number| self.pool.ask(node, Question { number, ..plain })))
                    .await;
            }
            match self.pool.judge.rule(number, &candidate.proof) {
                Ruling::Refused(refusal) => self.refuse(node, refusal),
                _ => return Ok(Found::Block(self.accept(node, *candidate, Some(&flaw)))),
            }
        }
        match (self.refusal, self.failure) {
            (Some(refusal), _) => Err(refusal),
            _ if self.is_absent => Ok(Found::Null),
            (_, failure) => Err(failure.unwrap_or_else(|| self.pool.outage())),
        }
    }
}
