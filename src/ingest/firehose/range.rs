//! An endpoint's history as the input of a backfill.

use std::ops::Range;

use super::client::{Client, Step};
use crate::{
    chain::Trust,
    ingest::{Endpoint, Event, IngestError, RemoteOptions, Sink, remote::Backoff},
    wire::firehose::Request,
};

pub struct History {
    client: Client,
    pub head: u64,
    /// What the endpoint's latest block vouches for. Another blocklog also marks each final block.
    lib: u64,
}

impl History {
    pub(in crate::ingest) async fn open(
        endpoint: &Endpoint,
        options: &RemoteOptions,
    ) -> Result<Self, IngestError> {
        let client = Client::new(endpoint, options)?;
        let probed = tokio::time::timeout(options.timeout, client.probe()).await;
        let (mut header, _) =
            probed.unwrap_or_else(|_| Err(endpoint.trouble("it sends no block")))?;
        // The probe may have found the block before the head.
        let request = Request { start_block_num: header.number() as i64 + 1, ..Default::default() };
        let next = async {
            let mut steps = client.open(request, None).await.ok()??;
            loop {
                if let Step::New { header, .. } = steps.next().await.ok()?? {
                    return Some(header);
                }
            }
        };
        if let Ok(Some(next)) = tokio::time::timeout(options.timeout / 10, next).await {
            header = next;
        }
        Ok(Self { head: header.number(), lib: header.valid_lib(), client })
    }

    pub(in crate::ingest) async fn read(
        &self,
        mut numbers: Range<u64>,
        sink: &mut impl Sink,
    ) -> Result<(), IngestError> {
        let (mut backoff, mut cursor) = (Backoff::default(), String::new());
        loop {
            let start = numbers.start;
            let Err(error) = self.read_on(&mut numbers, &mut cursor, sink).await else {
                return Ok(());
            };
            if numbers.start > start {
                backoff = Backoff::default();
            }
            backoff.persist(error).await?;
        }
    }

    async fn read_on(
        &self,
        numbers: &mut Range<u64>,
        cursor: &mut String,
        sink: &mut impl Sink,
    ) -> Result<(), IngestError> {
        let request = Request {
            start_block_num: numbers.start as i64,
            stop_block_num: numbers.end - 1,
            cursor: std::mem::take(cursor),
            ..Default::default()
        };
        let mut steps =
            self.client.open(request, None).await?.ok_or_else(|| self.client.ended())?;
        // A stop of 0 means never, so the end is watched for here too.
        while !numbers.is_empty() {
            let step = steps.next().await;
            cursor.clone_from(&steps.cursor);
            let origin = || self.client.endpoint.origin();
            steps.declared.drain(..).try_for_each(|event| sink.event(origin(), event))?;
            match step? {
                None => break,
                Some(Step::New { header, payload, is_final }) => {
                    numbers.start = header.number() + 1;
                    let is_final = is_final || header.number() <= self.lib;
                    let trust = if is_final { Trust::Final } else { Trust::Offered };
                    sink.event(origin(), Event::Block(header, payload, trust))?;
                }
                Some(Step::Undo(_) | Step::Orphan(..) | Step::Final(_)) => {}
            }
        }
        Ok(())
    }
}
