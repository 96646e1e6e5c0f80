//! The commands that people type, and what they are told.

mod chains;
mod config;
mod looking;
mod mistakes;
mod simulate;
mod startup;
