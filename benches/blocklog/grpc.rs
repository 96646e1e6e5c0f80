//! gRPC clients with tonic's default settings.

use std::time::Instant;

use alloy_primitives::{hex, keccak256};
use anyhow::{Context, bail, ensure};
use prost::Message;
use tonic::{Streaming, transport::Channel};

use crate::{
    evm::{
        dna::{self, dna_stream_client::DnaStreamClient, stream_data_response::Message as Dna},
        log_filter, only_logs, v2,
    },
    measure::block_on,
    server::Server,
};

const USDC: [u8; 20] = hex!("a0b86991c6218b36c1d19d4a2e9eb0ce3606eb48");
/// In one pass over the real blocks.
pub const USDC_TRANSFERS: u64 = 432;

pub fn usdc() -> v2::LogFilter {
    log_filter(Some(&USDC), &[&keccak256("Transfer(address,address,uint256)")[..]])
}

pub async fn channel(server: &Server) -> anyhow::Result<Channel> {
    Ok(Channel::from_shared(server.grpc_url.clone())?.connect().await?)
}

pub fn filtered(entries: &[v2::LogFilter]) -> dna::StreamDataRequest {
    let header = v2::HeaderFilter::OnDataOrOnNewBlock.into();
    let filter = v2::Filter { header, ..only_logs(entries.to_vec()) }.encode_to_vec();
    dna::StreamDataRequest { filter: vec![filter.into()], ..Default::default() }
}

pub struct DnaReader(Streaming<dna::StreamDataResponse>);

impl DnaReader {
    pub async fn open(channel: Channel, request: dna::StreamDataRequest) -> anyhow::Result<Self> {
        let mut client = DnaStreamClient::new(channel).max_decoding_message_size(usize::MAX);
        Ok(Self(client.stream_data(request).await?.into_inner()))
    }

    pub async fn data(&mut self) -> anyhow::Result<dna::Data> {
        loop {
            match self.0.message().await?.context("the stream ended")?.message {
                Some(Dna::Data(data)) => return Ok(data),
                Some(Dna::Invalidate(_)) => bail!("there was a reorg"),
                _ => {}
            }
        }
    }
}

pub fn count_logs(data: &dna::Data) -> anyhow::Result<u64> {
    Ok(v2::Block::decode(data.data[0].clone())?.logs.len() as u64)
}

/// The seconds from the request, filter included, to the head, which must give this many logs.
pub fn scan(server: &Server, entries: &[v2::LogFilter], expected: u64) -> anyhow::Result<f64> {
    let (logs, seconds) = count(server, entries)?;
    ensure!(logs == expected, "the stream gave {logs} logs, not {expected}");
    Ok(seconds)
}

/// The logs up to the head, and the seconds that they took.
pub fn count(server: &Server, entries: &[v2::LogFilter]) -> anyhow::Result<(u64, f64)> {
    let request = filtered(entries);
    block_on(async {
        let channel = channel(server).await?;
        let started = Instant::now();
        let mut logs = 0;
        let mut reader = DnaReader::open(channel, request).await?;
        loop {
            let data = reader.data().await?;
            logs += count_logs(&data)?;
            if data.production() == dna::DataProduction::Live {
                return Ok((logs, started.elapsed().as_secs_f64()));
            }
        }
    })
}
