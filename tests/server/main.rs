//! Behaviour of the real binary, over real sockets.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod access;
mod backup;
mod bounded_reads;
mod braid;
mod broadcast;
mod browsers;
mod caching;
mod clock;
mod cluster;
mod command_line;
mod commands;
mod concurrency;
mod conditions;
mod crashes;
mod damage;
mod direct;
mod early_runs;
mod expiry;
mod fixture;
mod index;
mod input;
mod json;
mod key_compaction;
mod last;
mod limits;
mod listing;
mod operation;
mod paging;
mod prep;
mod proxy;
mod published_keys;
mod retention;
mod sendfile;
mod settings;
mod snapshots;
mod space;
mod sse;
mod subscriptions;
mod support;
mod surroundings;
mod transport;
mod upgrade;
mod yjs;
