//! Building responses.
//!
//! A catch-up read is answered with a [`Page`], which is a range of a stream. A small page is read at once. A large
//! one is read as the socket takes it, under the limits in `large_reads`, and `compression` may encode it on the way.
//! A page of `record`s, or from a compacted form, is `assembled` in memory instead.
//! `caching` says what caches may do with a page, and `metadata` has the headers that describe a stream. Every
//! failure is answered with a [`Problem`].
//!
//! A page is checked for damage before its status is sent, because an error after that can only cut the body off.
//! A large page pins its chunks within a budget that all pages share, and reads what does not fit as it is sent.

pub mod assembled;
mod build;
pub mod caching;
mod compression;
mod large_reads;
mod metadata;
mod page;
mod problem;
mod record;

pub use self::build::{no_content, respond, respond_without_body};
pub use self::caching::Audience;
pub use self::compression::{Coding, Compression, Encoders};
pub use self::large_reads::{LargeReadPermit, LargeReads, SMALL_BYTES, YIELD_BYTES, body_with_permit};
pub use self::metadata::{Extension, describe, describe_lifetime};
pub use self::page::{Page, PagePieces, SANDBOX, frame, log_read_failure, read_whole};
pub use self::problem::Problem;
