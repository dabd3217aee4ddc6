//! Reading a stream append by append, with the commit time of each.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::http::response::SMALL_BYTES;
use crate::protocol::{Position, Timestamp};
use crate::store::{Error, Reader};

#[derive(Clone)]
pub struct Append {
    pub range: Range<Position>,
    pub at: Timestamp,
    /// The stored bytes of a small append. Those of a large one are read when they are sent.
    pub(super) stored: Option<Bytes>,
}

/// Appends that follow each other.
pub type Appends = Arc<[Append]>;

/// The first appends of a range: some small ones, or a large one.
pub async fn read_appends(reader: &mut Reader, range: Range<Position>) -> Result<Appends, Error> {
    let ends = reader.append_ends(range.clone(), SMALL_BYTES).await?;
    let whole = range.start..ends.last().map_or(range.start, |end| end.position);
    let stored = if whole.end - whole.start <= SMALL_BYTES { Some(reader.read_all(whole).await?) } else { None };
    let mut start = range.start;
    let appends = ends.into_iter().map(|end| {
        let within = (start - range.start) as usize..(end.position - range.start) as usize;
        let range = std::mem::replace(&mut start, end.position)..end.position;
        Append { range, at: end.at, stored: stored.as_ref().map(|stored| stored.slice(within)) }
    });
    Ok(appends.collect())
}
