//! Sources: standard input, files and a node process.

mod backfill;
mod child;
mod dbin;
mod firehose;
mod holes;
mod rpc;
mod stdin;
