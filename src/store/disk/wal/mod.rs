//! The write-ahead log, which all streams share.
//!
//! It is one sequence of bytes, cut into files of equal size (`log`). Each commit adds one `frame`, which holds a
//! `record` for each change of its batch, and costs one write and one sync. `replay` reads the frames back after a
//! restart, and `whole_frames` reads them for a bucket.
//!
//! # Invariants
//!
//! - A frame is written only after the one before it is synced, so a crash can tear the last frame alone.
//! - A marker that confirms a frame is written only after that frame is synced.
//! - Only the commit thread writes frames, and only into files that have been prepared in full.

mod frame;
mod log;
mod record;
mod replay;
mod whole_frames;

pub use self::frame::Frame;
pub use self::log::Log;
pub use self::record::{Logged, Record, Records};
pub use self::replay::replay;
pub use self::whole_frames::read_whole_frames;
