//! The rules of the protocol, with no I/O, no clock and no HTTP types.
//!
//! A stream is a [`Config`], fixed at creation, and a [`State`]. A request and those two go in, and a
//! [`Refusal`] or a [`Change`] comes out. A change holds the data together with all of its effects, and
//! applying it cannot fail, so a store that commits changes in order and replays them after a crash
//! arrives at the same state.
//!
//! `create` and `append` decide the two large requests, and `state` applies a `change`. Everything else is one of the
//! values that those work with, such as an `offset`, a `producer` or a `fork`.
//!
//! Configs, states and changes are stored as they are declared, so the order of their fields and variants is part of
//! the stored formats.

mod append;
mod change;
mod config;
mod content_type;
mod create;
pub mod cursor;
mod expiry;
mod fork;
pub mod json;
mod kind;
mod name;
mod offset;
mod payload;
mod producer;
mod refusal;
mod retention;
mod start;
mod state;
pub mod table;
mod time;
pub mod varint;
mod view;

pub use append::{AppendRequest, Appended};
pub use change::{Append, Change};
pub use config::Config;
pub use content_type::ContentType;
pub use create::CreateRequest;
pub use expiry::{Expiry, TtlMode};
pub use fork::{Claim, Claims, ForkRequest};
pub use kind::{Attributes, Kind};
pub use name::Name;
pub use offset::{Offset, Position, StreamId};
pub use payload::Payload;
pub use producer::{Producer, Producers, Progress};
pub use refusal::Refusal;
pub use retention::{AppendEnd, Retention};
pub use start::Start;
pub use state::{State, Tables};
pub use time::{CLOCK_TOLERANCE_SECONDS, Moment, SlowPeriod, Timestamp};
pub use view::{Life, View};
