//! The rules of the protocol, with no I/O, no clock and no HTTP types.
//!
//! A stream is a [`Config`], fixed at creation, and a [`State`]. A request and those two go in, and a
//! [`Refusal`] or a [`Change`] comes out. A change holds the data together with all of its effects, and
//! applying it cannot fail, so a store that commits changes in order and replays them after a crash
//! arrives at the same state.
//!
//! `create`, `append` and `amend` decide the large requests, `import` moves a stream between stores, and `state`
//! applies a `change`. Everything else is one of the
//! values that those work with, such as an `offset`, a `producer` or a `fork`.
//!
//! Configs, states and changes are stored as they are declared, so the order of their fields and variants is part of
//! the stored formats.

mod amend;
mod append;
pub mod append_methods;
mod attachment;
mod change;
mod config;
mod content_type;
mod create;
pub mod cursor;
mod expiry;
mod extras;
mod fork;
mod import;
pub mod json;
mod key;
mod key_compaction;
mod kind;
mod lifetime;
mod name;
mod offset;
mod offset_ids;
mod payload;
mod producer;
mod refusal;
mod retention;
mod selection;
mod snapshot;
mod start;
mod state;
pub mod table;
pub mod text;
mod time;
mod time_floors;
pub mod varint;
mod view;

pub use amend::{AmendRequest, Amended, SettingsUpdate};
pub use append::{AppendRequest, Appended};
pub use append_methods::AppendMethod;
pub use attachment::{LEASE_SECONDS, Lease, Owner};
pub use change::{Amendment, Append, Change, ImportStep, ImportedState};
pub use config::Config;
pub use content_type::ContentType;
pub use create::CreateRequest;
pub use expiry::{Expiry, TtlMode};
pub use extras::{Extras, SharedExtras};
pub use fork::{Claim, Claims, ForkRequest};
pub use import::{Description, Existing};
pub use key::{Key, KeyPointers};
pub use key_compaction::{CompactedForm, KeyCompaction};
pub use kind::{Attributes, Kind};
pub use lifetime::Lifetime;
pub use name::Name;
pub use offset::{Offset, Position, StreamId};
pub use offset_ids::OffsetIds;
pub use payload::Payload;
pub use producer::{Producer, Producers, Progress};
pub use refusal::Refusal;
pub use retention::{AppendEnd, Retention};
pub use selection::{Selection, Until};
pub use snapshot::Snapshot;
pub use start::Start;
pub use state::{State, Tables};
pub use time::{CLOCK_TOLERANCE_SECONDS, Moment, SlowPeriod, Timestamp};
pub use time_floors::TimeFloors;
pub use view::{Life, View};
