//! A server for durable, append-only streams over plain HTTP.
//!
//! Each layer uses only those below it:
//!
//! - `cli` reads the flags, `server` listens, starts and stops, and `client` and `bench` talk to a server;
//! - `proxy`, `subscriptions`, `listing`, `console` and `openapi` have routes of their own, `paging` serves their
//!   lists, and `braid` and `prep` answer on the streams' URLs;
//! - `http` turns requests into calls on the store, and its answers into responses;
//! - `access` says who may do what, `outbound` makes requests and holds the server's keys, and `traces`
//!   reports requests to OpenTelemetry;
//! - `documents` keeps mutable resources in streams;
//! - `store` holds the streams, in memory, on a disk or in a cluster;
//! - `protocol` has the rules, free of I/O, `certificates` reads PEM files, `bom` tidies text from files,
//!   `digest` checks hashes, and `yielding` lets other tasks run.

#![forbid(unsafe_code)]

mod access;
mod bench;
mod bom;
mod braid;
mod certificates;
mod cli;
mod client;
mod console;
mod digest;
mod documents;
mod http;
mod listing;
mod openapi;
mod outbound;
mod paging;
mod prep;
mod protocol;
mod proxy;
mod server;
mod store;
mod subscriptions;
mod traces;
mod yielding;

/// Runs the command line with this process's arguments and environment.
pub fn main() -> std::process::ExitCode {
    cli::run()
}
