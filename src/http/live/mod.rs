//! Live reads, which are the responses that wait for new data.
//!
//! There are three kinds. A `long_poll` waits once, and is then answered like any other read. An `sse` response stays
//! open and sends server-sent events, with `selected_sse` for the reads that have options. A [`Follower`] also stays open, and lets another protocol choose the format of
//! each append. All three wait on the store's `Reader`, so they only ever see committed data.
//!
//! These invariants keep many readers cheap:
//!
//! - A reader makes its next write only when its socket has taken the last one. No queue grows behind a slow reader.
//! - Readers of one stream share what the first of them has read or encoded, through `fan_out`. What is shared is
//!   only a shortcut: a reader that does not find its item reads it from the store.
//! - On plain HTTP/1.1, idle SSE readers form a `group`, and one `broadcast` writes to all of its sockets.
//! - Every wait ends when the reader's token expires or the server stops.
//!
//! `fan_out`, `group` and `pending_responses` each have a lock on their map of streams, and a lock for each stream or
//! group. No code holds two of these at once, or holds one across an `await` or a call to the store, so they need no
//! order.

mod appends;
mod broadcast;
mod fan_out;
mod follower;
mod group;
pub mod long_poll;
mod outbox;
mod pending_responses;
mod selected_sse;
mod shared;
pub mod sse;
mod sse_event;
mod timer;

pub use self::appends::Append;
pub use self::broadcast::{DirectEvents, Output};
pub use self::follower::{Flow, FollowOptions, Follower, Formatter, StreamEvent};
pub use self::outbox::{Content, Outbox};
pub use self::pending_responses::{PendingResponse, PendingResponses, ResponseWatch};
pub use self::selected_sse::SelectedSession;
pub use self::shared::{KEEP_ALIVE, LiveReads};
