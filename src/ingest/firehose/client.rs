//! Opens a stream of blocks, and reads its responses as steps.

use std::time::Duration;

use tokio::time::timeout;
use tonic::{
    Code, Status, Streaming,
    codec::CompressionEncoding::{Gzip, Zstd},
    metadata::{AsciiMetadataValue, MetadataMap},
};

use super::connection::{Connector, Stage};
use crate::{
    block::{self, BlockRef, Header},
    ingest::{Credentials, Endpoint, Event, IngestError, RemoteOptions, dbin::type_name},
    kinds,
    wire::{
        self,
        cursor::Cursor,
        firehose::{BlockMetadata, ForkStep, Request, Response, stream_client::StreamClient},
    },
};

const MAX_BLOCK_BYTES: usize = 1 << 30;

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

/// One response of a Firehose stream.
pub enum Step {
    New {
        header: Header,
        payload: Vec<u8>,
        is_final: bool,
    },
    Undo(Header),
    /// An orphaned block, with its payload if the endpoint still has that.
    Orphan(Header, Option<Vec<u8>>),
    Final(BlockRef),
}

/// Why a call gave no step.
pub enum Failure {
    /// Nothing came within the timeout. A server can hang like this while it answers pings.
    Silent,
    /// The endpoint rejects the request, or its cursor.
    Invalid(IngestError),
    /// The endpoint has reached blocks that it does not have.
    Missing(IngestError),
    Other(IngestError),
}

impl<E: Into<IngestError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

pub struct Client {
    connector: Connector,
    pub endpoint: Endpoint,
    /// How long a stream may be silent.
    pub timeout: Duration,
    metadata: MetadataMap,
    secrets: Vec<String>,
}

/// An open stream of blocks.
pub struct Steps<'a> {
    client: &'a Client,
    responses: Streaming<Response>,
    metadata: MetadataMap,
    payload_type: Option<String>,
    has_orphans: bool,
    /// The events that must reach the chain before the latest step does. The caller drains them.
    pub declared: Vec<Event>,
    /// The cursor of the last response that had one, or else of the request.
    pub cursor: String,
}

impl Client {
    pub fn new(endpoint: &Endpoint, options: &RemoteOptions) -> Result<Self, IngestError> {
        let Credentials { token, api_key, .. } = &options.credentials;
        Ok(Self {
            connector: Connector::new(endpoint, options.timeout)?,
            endpoint: endpoint.clone(),
            timeout: options.timeout,
            metadata: options.credentials.metadata(endpoint)?,
            secrets: token.iter().chain(api_key).map(|secret| secret.trim().to_owned()).collect(),
        })
    }

    /// Opens a stream. Some servers do not answer until they have a block to send, so this too may
    /// fail with [`Failure::Silent`].
    pub async fn open(
        &self,
        request: Request,
        orphans_from: Option<u64>,
    ) -> Result<Steps<'_>, Failure> {
        let cursor = request.cursor.clone();
        let mut metadata = self.metadata.clone();
        if let Some(number) = orphans_from {
            metadata.insert(wire::ORPHANS_KEY, number.into());
        }
        let mut grpc = StreamClient::new(self.connector.connect())
            .accept_compressed(Zstd)
            .accept_compressed(Gzip)
            .max_decoding_message_size(MAX_BLOCK_BYTES);
        let call = grpc.blocks(tonic::Request::from_parts(metadata, Default::default(), request));
        // This waits a little longer than the connect timeout, so that a failure to connect is
        // reported as that and not as silence.
        let answer = timeout(self.timeout + self.timeout / 8, call).await;
        let answer = answer.map_err(|_| Failure::Silent)?;
        let (metadata, responses, _) =
            answer.map_err(|status| self.failure(&status, Stage::Opening))?.into_parts();
        Ok(Steps {
            client: self,
            responses,
            metadata,
            payload_type: None,
            has_orphans: orphans_from.is_some(),
            declared: Vec::new(),
            cursor,
        })
    }

    pub fn ended(&self) -> IngestError {
        self.endpoint.failure("the stream ended")
    }

    pub fn error(&self, failure: Failure) -> IngestError {
        match failure {
            Failure::Silent => {
                let waited = humantime::format_duration(self.timeout);
                self.endpoint.failure(format_args!("it has sent no block for {waited}"))
            }
            Failure::Invalid(error) | Failure::Missing(error) | Failure::Other(error) => error,
        }
    }

    fn failure(&self, status: &Status, stage: Stage) -> Failure {
        let text = self.connector.explain(status, stage);
        let secrets = self.secrets.iter().filter(|secret| !secret.is_empty());
        let error =
            self.endpoint.failure(secrets.fold(text, |text, secret| text.replace(secret, "…")));
        match status.code() {
            Code::InvalidArgument => Failure::Invalid(error),
            Code::FailedPrecondition => Failure::Missing(error),
            _ => Failure::Other(error),
        }
    }
}

impl Steps<'_> {
    /// Returns the next step, or `None` at the end of the stream. It is cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Step>, Failure> {
        let response = timeout(self.client.timeout, self.responses.message()).await;
        let response = response.map_err(|_| Failure::Silent)?;
        let response = response.map_err(|status| self.client.failure(&status, Stage::Streaming))?;
        let step = response.map(|response| self.read(response)).transpose();
        Ok(step.map_err(|cause| self.client.endpoint.failure(cause))?)
    }

    /// The next new block, or `None` at the end of the stream.
    pub async fn next_block(&mut self) -> Result<Option<Header>, Failure> {
        while let Some(step) = self.next().await? {
            if let Step::New { header, .. } = step {
                return Ok(Some(header));
            }
        }
        Ok(None)
    }

    /// The endpoint's head when the stream was opened. Only another blocklog reports it.
    pub fn head(&self) -> Option<u64> {
        self.metadata.get(wire::HEAD_KEY)?.to_str().ok()?.parse().ok()
    }

    fn read(&mut self, response: Response) -> Result<Step, String> {
        let step = response.step();
        let Response { block, metadata, cursor, .. } = response;
        if self.has_orphans && step == ForkStep::StepUnset {
            let header = header_of(metadata.ok_or("an orphan has no metadata")?)?;
            return Ok(Step::Orphan(header, block.map(|block| block.value)));
        }
        let Some(block) = block else {
            let metadata = metadata.filter(|_| step == ForkStep::StepFinal);
            let metadata = metadata.ok_or("a response has no block")?;
            return BlockRef::checked(metadata.num, &metadata.id).map(Step::Final);
        };
        let payload_type = type_name(&block.type_url)?;
        let header = match metadata {
            Some(metadata) => header_of(metadata)?,
            None => kinds::ALL.of(Some(&payload_type)).header_of(&block.value).ok_or(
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
        // Old bundles have no `lib_num`, and only the cursor shows that their blocks are final.
        let is_final = step == ForkStep::StepFinal
            || Cursor::decode(&cursor)
                .is_ok_and(|cursor| cursor.is_final() && cursor.block == header.id);
        self.cursor = cursor;
        Ok(match step {
            ForkStep::StepUndo => Step::Undo(header),
            _ => Step::New { header, payload: block.value, is_final },
        })
    }
}

fn header_of(metadata: BlockMetadata) -> Result<Header, String> {
    let header = Header {
        id: BlockRef::checked(metadata.num, &metadata.id)?,
        parent: BlockRef::checked(metadata.parent_num, &metadata.parent_id)?,
        lib: metadata.lib_num,
        timestamp_nanos: block::nanos(metadata.time),
    };
    header.checked()
}
