//! Sources: standard input, files and a node process.

mod backfill;
mod child;
mod stdin;
