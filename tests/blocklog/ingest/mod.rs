//! Sources: standard input, files and a node process.

mod backfill;
mod child;
mod dbin;
mod era;
mod firehose;
mod holes;
mod mirror;
mod proofs;
mod recorded;
mod refetch;
mod rpc;
mod stdin;
mod upstreams;
