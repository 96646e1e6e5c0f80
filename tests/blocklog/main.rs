//! Drives the real executable over loopback. One test binary, a folder for each area.

#![allow(clippy::unwrap_used)]

mod archive;
mod cli;
mod clients;
mod dna;
mod filters;
mod firehose;
mod harness;
mod http;
mod ingest;
mod offline;
mod rpc;
mod streams;
mod torture;
mod views;
