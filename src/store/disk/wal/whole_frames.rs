//! Reading committed frames as they are, for a bucket.

use std::ops::Range;

use super::frame::{HEADER_BYTES, Header};
use super::log::Log;
use crate::store::disk::error::DiskError;
use crate::store::disk::format::LogPosition;

/// The frames at the start of a committed range that fit in `max_bytes`, and at least one. Each has been verified.
pub fn read_whole_frames(log: &Log, range: Range<LogPosition>, max_bytes: u64) -> Result<Vec<u8>, DiskError> {
    let (mut bytes, mut whole) = (log.read(range.start, max_bytes.min(range.end - range.start) as usize)?, 0);
    while whole + HEADER_BYTES <= bytes.len() {
        let position = range.start + whole as u64;
        let broken =
            || DiskError::damaged(&log.path_at(position), format!("{} starts no frame", log.describe(position)));
        let header = Header::decode(&bytes[whole..], position, log.layout.salt);
        let header = header.filter(|header| header.length > 0 && header.end() <= range.end).ok_or_else(broken)?;
        let end = (header.end() - range.start) as usize;
        if end > bytes.len() {
            if whole > 0 {
                break;
            }
            bytes = log.read(range.start, end)?;
        }
        header.covers(&bytes[whole + HEADER_BYTES..][..header.length as usize]).then_some(()).ok_or_else(broken)?;
        whole = end;
    }
    bytes.truncate(whole);
    Ok(bytes)
}
