//! A server for durable, append-only streams over plain HTTP.
//!
//! Each layer uses only those below it:
//!
//! - `cli` reads the flags, and `server` listens, starts and stops;
//! - `http` turns requests into calls on the store, and its answers into responses;
//! - `store` holds the streams, in memory or on a disk, and `access` says who may use them;
//! - `protocol` has the rules, free of I/O.

#![forbid(unsafe_code)]

mod access;
mod cli;
mod http;
mod protocol;
mod server;
mod store;

/// Runs the command line with this process's arguments and environment.
pub fn main() -> std::process::ExitCode {
    cli::run()
}
