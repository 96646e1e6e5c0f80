//! Opens a stream of blocks, and reads its responses as steps.

use std::{fmt, time::Duration};

use prost::Message;
use tonic::{
    Code, Status, Streaming,
    codec::CompressionEncoding::{Gzip, Zstd},
    metadata::{AsciiMetadataValue, MetadataMap},
    transport::{self, Channel, ClientTlsConfig},
};

use crate::{
    block::{self, BlockRef, Header},
    evm,
    ingest::{Endpoint, Event, IngestError, RemoteOptions, dbin::type_name, remote::with_causes},
    wire::{
        self,
        firehose::{BlockMetadata, ForkStep, Request, Response, stream_client::StreamClient},
    },
};

const MAX_BLOCK_BYTES: usize = 1 << 30;
/// A chain may be silent for long, so it is the connection that is checked.
const PING_INTERVAL: Duration = Duration::from_secs(30);
const WINDOW_BYTES: u32 = 16 << 20;

/// What is sent with each request.
#[derive(Clone, Default)]
pub struct Credentials {
    pub token: Option<String>,
    pub api_key: Option<String>,
    pub chain: Option<String>,
    /// If it is set, no other endpoint is sent any of this.
    pub only_for: Option<Endpoint>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials")
    }
}

impl Credentials {
    fn metadata(&self, endpoint: &Endpoint) -> Result<MetadataMap, IngestError> {
        let mut metadata = MetadataMap::new();
        metadata.insert(wire::FINALITY_KEY, 1.into());
        if self.only_for.as_ref().is_some_and(|own| own.to_string() != endpoint.to_string()) {
            return Ok(metadata);
        }
        let bearer = self.token.as_ref().map(|token| format!("Bearer {}", token.trim()));
        let all = [
            ("authorization", &bearer),
            ("x-api-key", &self.api_key),
            (wire::CHAIN_KEY, &self.chain),
        ];
        for (key, text) in all.into_iter().filter_map(|(key, text)| Some((key, text.as_ref()?))) {
            let mut value: AsciiMetadataValue = text.trim().parse().map_err(|_| {
                let cause = format!("the value for {key} is not printable ASCII");
                IngestError::Unfinished(endpoint.origin(), cause)
            })?;
            value.set_sensitive(true);
            metadata.insert(key, value);
        }
        Ok(metadata)
    }
}

pub enum Step {
    New {
        header: Header,
        payload: Vec<u8>,
        is_final: bool,
    },
    Undo(Header),
    /// With its payload, if the endpoint still has that.
    Orphan(Header, Option<Vec<u8>>),
    Final(BlockRef),
}

pub struct Client {
    grpc: StreamClient<Channel>,
    pub endpoint: Endpoint,
    metadata: MetadataMap,
    secrets: Vec<String>,
}

pub struct Steps<'a> {
    client: &'a Client,
    responses: Streaming<Response>,
    metadata: MetadataMap,
    payload_type: Option<String>,
    has_orphans: bool,
    /// What the chain must be told before the last step. The caller takes it.
    pub declared: Vec<Event>,
    /// Empty until a response has had one, and again once the endpoint has refused it.
    pub cursor: String,
}

impl Client {
    /// It connects when it is first used, and again after any failure.
    pub fn new(endpoint: &Endpoint, options: &RemoteOptions) -> Result<Self, IngestError> {
        let failed = |error: transport::Error| endpoint.trouble(with_causes(&error));
        let mut builder = transport::Endpoint::from_shared(endpoint.to_string())
            .map_err(failed)?
            .connect_timeout(options.timeout)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(options.timeout)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        if endpoint.is_tls() {
            builder =
                builder.tls_config(ClientTlsConfig::new().with_native_roots()).map_err(failed)?;
        }
        let grpc = StreamClient::new(builder.connect_lazy())
            .accept_compressed(Zstd)
            .accept_compressed(Gzip)
            .max_decoding_message_size(MAX_BLOCK_BYTES);
        let Credentials { token, api_key, .. } = &options.credentials;
        let secrets = token.iter().chain(api_key).map(|secret| secret.trim().to_owned()).collect();
        let metadata = options.credentials.metadata(endpoint)?;
        Ok(Self { grpc, endpoint: endpoint.clone(), metadata, secrets })
    }

    /// `None` if the endpoint refuses the request's cursor.
    pub async fn open(
        &self,
        request: Request,
        orphans_from: Option<u64>,
    ) -> Result<Option<Steps<'_>>, IngestError> {
        let (cursor, mut metadata) = (request.cursor.clone(), self.metadata.clone());
        if let Some(number) = orphans_from {
            metadata.insert(wire::ORPHANS_KEY, number.into());
        }
        let request = tonic::Request::from_parts(metadata, Default::default(), request);
        let (metadata, responses, _) = match self.grpc.clone().blocks(request).await {
            Err(status) if status.code() == Code::InvalidArgument && !cursor.is_empty() => {
                return Ok(None);
            }
            response => response.map_err(|status| self.trouble(&status))?.into_parts(),
        };
        let (payload_type, declared, has_orphans) = (None, Vec::new(), orphans_from.is_some());
        Ok(Some(Steps {
            client: self,
            responses,
            metadata,
            payload_type,
            has_orphans,
            declared,
            cursor,
        }))
    }

    /// A block at or just below the endpoint's head, and whether it is final.
    pub async fn probe(&self) -> Result<(Header, bool), IngestError> {
        let steps = self.open(Request { start_block_num: -1, ..Default::default() }, None).await?;
        let mut steps = steps.ok_or_else(|| self.ended())?;
        loop {
            if let Step::New { header, is_final, .. } =
                steps.next().await?.ok_or_else(|| self.ended())?
            {
                return Ok((header, is_final));
            }
        }
    }

    pub fn ended(&self) -> IngestError {
        self.endpoint.trouble("the stream ended")
    }

    fn trouble(&self, status: &Status) -> IngestError {
        let cause = std::error::Error::source(status).map(with_causes);
        let text = format!("{:?}: {}", status.code(), cause.as_deref().unwrap_or(status.message()));
        let secrets = self.secrets.iter().filter(|secret| !secret.is_empty());
        self.endpoint.trouble(secrets.fold(text, |text, secret| text.replace(secret, "…")))
    }
}

impl Steps<'_> {
    /// Cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Step>, IngestError> {
        let response = self.responses.message().await.map_err(|status| {
            if status.code() == Code::InvalidArgument {
                self.cursor.clear();
            }
            self.client.trouble(&status)
        })?;
        let step = response.map(|response| self.read(response)).transpose();
        step.map_err(|cause| self.client.endpoint.trouble(cause))
    }

    fn read(&mut self, response: Response) -> Result<Step, String> {
        let step = response.step();
        let Response { block, metadata, cursor, .. } = response;
        if self.has_orphans && step == ForkStep::StepUnset {
            let header = header_of(metadata.ok_or("an orphan has no metadata")?)?;
            return Ok(Step::Orphan(header, block.map(|block| block.value)));
        }
        let Some(block) = block else {
            let told = metadata.filter(|_| step == ForkStep::StepFinal);
            let told = told.ok_or("a response has no block")?;
            return BlockRef::checked(told.num, &told.id).map(Step::Final);
        };
        let payload_type = type_name(&block.type_url)?;
        let header = match metadata {
            Some(told) => header_of(told)?,
            None => Some(&block.value[..])
                .filter(|_| payload_type == evm::PAYLOAD_TYPE)
                .and_then(|payload| evm::pb::HeaderOnlyBlock::decode(payload).ok()?.header)
                .and_then(|header| evm::header_of(&header))
                .ok_or(
                    "the endpoint sends no block metadata, which only EVM blocks can do without",
                )?,
        };
        if self.payload_type.as_ref() != Some(&payload_type) {
            self.payload_type = Some(payload_type.clone());
            let simulated = self.metadata.contains_key(wire::SIMULATED_KEY);
            let chain_id = self.metadata.get(wire::CHAIN_ID_KEY).and_then(|id| id.to_str().ok());
            self.declared.push(Event::Declare { payload_type, simulated });
            self.declared.extend(chain_id.and_then(|id| id.parse().ok()).map(Event::ChainId));
        }
        self.cursor = cursor;
        Ok(match step {
            ForkStep::StepUndo => Step::Undo(header),
            step => {
                Step::New { header, payload: block.value, is_final: step == ForkStep::StepFinal }
            }
        })
    }
}

fn header_of(told: BlockMetadata) -> Result<Header, String> {
    let header = Header {
        id: BlockRef::checked(told.num, &told.id)?,
        parent: BlockRef::checked(told.parent_num, &told.parent_id)?,
        lib: told.lib_num,
        timestamp_nanos: block::nanos(told.time),
    };
    header.checked()
}
