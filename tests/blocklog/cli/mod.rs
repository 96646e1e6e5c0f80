//! The commands that people type, and what they are told.

mod advice;
mod chains;
mod config;
mod looking;
mod mistakes;
mod simulate;
mod startup;
