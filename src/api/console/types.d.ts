// The shapes that the console's JSDoc comments name. Most are the node's answers.

/** A range of block numbers, with both ends included. */
type Span = [first: number, last: number];
type Child = Node | string | false | null | undefined | Child[];
type Tone = "good" | "warm" | "bad" | "";

// biome-ignore lint/suspicious/noExplicitAny: Its shape depends on a family or on an event's type.
type Json = any;

/** What a page is told of its URL. The signal fires when the visitor leaves the page. */
interface Visit {
  id: string;
  query: URLSearchParams;
  signal: AbortSignal;
}

interface Status {
  version: string;
  store_error: string | null;
  chains: Chain[];
  node: { grpc_port: number; tls: boolean; auth: boolean };
  jobs: Job[];
  stream_archive: {
    url: string;
    mode: string;
    lag_ms: number;
    lag_bytes: number;
    error: string | null;
  } | null;
}

interface Job {
  job: string;
  chain: string;
  done_blocks: number;
  total_blocks: number;
  seconds_left: number | null;
}

interface BlockRef {
  number: number;
  hash: string;
}

interface Chain {
  name: string;
  chain_id: number | null;
  payload_type: string | null;
  simulated: boolean;
  first: BlockRef | null;
  finalized: BlockRef | null;
  head: BlockRef | null;
  head_timestamp_ms: number | null;
  holes: Span[];
  waiting_blocks: number;
  reorgs: number;
  gap: string | null;
  source: {
    state: string;
    error: string | null;
    restarts: number;
    ingested_blocks: number;
    ingested_bytes: number;
  };
  backfill: {
    state: string;
    error: string | null;
    progress: number | null;
    eta_seconds: number | null;
  } | null;
  views: {
    start: number | null;
    position: BlockRef | null;
    lag_blocks: number;
    error: string | null;
  } | null;
  archive: { url: string; published: Span[]; evicted: Span[]; error: string | null } | null;
  proofs: { checks: string[]; unproven_blocks: number } | null;
  upstreams: Upstream[];
}

interface Upstream {
  url: string;
  state: string;
  error: string | null;
  head: number | null;
  rate_limit: number | null;
  calls: Record<string, number>;
  failed_calls: number;
  failed_proofs: number;
}

interface Header extends BlockRef {
  parent_number: number;
  parent_hash: string;
  timestamp_ms: number;
  payload_bytes: number;
}

interface Token {
  address: string;
  symbol: string | null;
  decimals: number | null;
  listed: boolean;
}

interface Protocol {
  address: string;
  protocol_id: string;
  family: string;
  name: string | null;
  exchange: string | null;
  parent: string | null;
  verified: boolean;
  verified_by: string | null;
  tokens: Token[];
  fee: string | null;
  price: string | null;
  contract: string;
  market_id: string | null;
  last_updated_block: number;
}

/** A protocol with its state, whose other fields depend on its family. */
type Snapshot = Protocol & Record<string, Json>;

interface Schema {
  title: string;
  display_fields: { id: string; label: string; widget: string; group: string }[];
}

interface Change {
  block_number: number;
  timestamp_ms: number;
  price: number | null;
  decimal_price: string | null;
  volume: (string | null)[] | null;
  state_delta: Record<string, Json>;
}

interface Triaged {
  tx_hash: string;
  block_number: number;
  category: string;
  protocol_id: string | null;
  score: number;
  summary: string | null;
}

interface LiveEvent {
  type: string;
  timestamp: number;
  payload: Json;
}

/** JSON-RPC gives every quantity as a string of hex digits. */
interface Log {
  address: string;
  topics: string[];
  data: string;
  blockNumber: string;
  blockHash: string;
  transactionHash: string;
  logIndex: string;
}

interface Transaction {
  hash: string;
  blockNumber: string;
  blockHash: string;
  blockTimestamp: string;
  transactionIndex: string;
  from: string;
  to: string | null;
  value: string;
  input: string;
  nonce: string;
  gas: string;
  type?: string;
  maxFeePerGas?: string;
  maxPriorityFeePerGas?: string;
}

interface Receipt {
  transactionHash: string;
  status?: string;
  gasUsed: string;
  effectiveGasPrice?: string;
  contractAddress: string | null;
  logs: Log[];
}

interface Call {
  type: string;
  from: string;
  to?: string;
  value?: string;
  gasUsed: string;
  input: string;
  error?: string;
  revertReason?: string;
  calls?: Call[];
}

/** A filter of logs. The values of each list are alternatives, and an empty list matches all. */
interface LogFilter {
  addresses: string[];
  topics: string[][];
}
