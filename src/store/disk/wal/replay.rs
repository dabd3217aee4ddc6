//! Reading the log back, and telling a torn tail from damage.
//!
//! | what follows the first frame that cannot be read | meaning | action |
//! | --- | --- | --- |
//! | a later frame, or a confirmed end marker | It was synced, and has been damaged since. | Refuse to start. |
//! | neither, and a log file is missing or empty | Files were lost. | Refuse to start. |
//! | neither | A crash tore it, so nobody was told of it. | Cut it off, and warn. |
//!
//! The last row also covers damage to the last frame that took its end marker too, or that came with a power cut
//! before the kernel had written the confirmation back. Nothing on the disk can tell those from a torn write.

use std::ops::Range;

use super::frame::{ALIGNMENT, HEADER_BYTES, Header};
use super::log::Log;
use super::record::Records;
use crate::store::disk::error::DiskError;
use crate::store::disk::format::LogPosition;

const SCAN_BYTES: usize = 1 << 20;

pub struct Ending {
    /// The last whole frame, or an empty range at the start if there is none.
    pub last_frame: Range<LogPosition>,
    /// What the first unusable frame would have covered, end marker included, unless the log ends in order.
    broken: Option<Range<LogPosition>>,
}

impl Ending {
    /// A sentence on what will be cut off, if anything will.
    ///
    /// Files are complete before they are used, so no crash makes one missing or short. A file that ends
    /// within a frame is let pass all the same, as a log whose last record is cut short.
    pub fn tear(&self, log: &Log) -> Result<Option<String>, DiskError> {
        let Some(broken) = &self.broken else { return Ok(None) };
        let location = log.describe(broken.start);
        match log.first_absent(broken.clone())? {
            None => {
                Ok(Some(format!("the log's last write is incomplete, as after a crash, and is cut off at {location}")))
            }
            Some(absent) if absent % log.layout.log_file_bytes == 0 || absent < broken.start => {
                Err(DiskError::damaged(&log.path_at(absent), "it is missing, or too short"))
            }
            Some(_) => Ok(Some(format!(
                "a log file was truncated, so any commits beyond its end are lost; the incomplete one is cut off at {location}"
            ))),
        }
    }
}

enum Found {
    Frame { records: Vec<u8>, end: LogPosition },
    EndMarker,
    Broken { reach: LogPosition },
}

/// Passes `apply` the records of each frame from `saved` on, with the frame's end.
pub fn replay(
    log: &Log,
    saved: LogPosition,
    mut apply: impl FnMut(Records, LogPosition) -> Result<(), DiskError>,
) -> Result<Ending, DiskError> {
    if !log.has_file_at(saved) {
        return Err(DiskError::damaged(&log.path_at(saved), "it is missing"));
    }
    let mut last_frame = saved..saved;
    loop {
        let position = last_frame.end;
        let broken = match read_frame(log, position)? {
            Found::Frame { records, end } => {
                apply(Records(&records), end)?;
                last_frame = position..end;
                continue;
            }
            Found::EndMarker => None,
            Found::Broken { reach } => Some(position..reach + HEADER_BYTES as u64),
        };
        // A backup reads while the server writes, and then a second look finds the frame complete.
        if let Some(later) = find_proof_of_sync(log, position)?
            && !matches!(read_frame(log, position)?, Found::Frame { .. })
        {
            let file = log.first_absent(position..later)?.unwrap_or(position);
            let (broken, later) = (log.describe(position), log.describe(later));
            let cause =
                format!("the commit at {broken} cannot be read, yet it was complete, as the log shows at {later}");
            return Err(DiskError::damaged(&log.path_at(file), cause));
        }
        return Ok(Ending { last_frame, broken });
    }
}

fn read_frame(log: &Log, position: LogPosition) -> Result<Found, DiskError> {
    let Some(header) = Header::decode(&log.read(position, HEADER_BYTES)?, position, log.layout.salt) else {
        return Ok(Found::Broken { reach: position });
    };
    if header.length == 0 {
        return Ok(Found::EndMarker);
    }
    if header.length > log.prepared().saturating_sub(position) {
        return Ok(Found::Broken { reach: log.prepared() });
    }
    let (records, end) = (log.read(position + HEADER_BYTES as u64, header.length as usize)?, header.end());
    Ok(if header.covers(&records) { Found::Frame { records, end } } else { Found::Broken { reach: end } })
}

/// The first header after `position` which shows that the frame there was synced.
fn find_proof_of_sync(log: &Log, position: LogPosition) -> Result<Option<LogPosition>, DiskError> {
    for start in (position + ALIGNMENT as u64..log.prepared()).step_by(SCAN_BYTES) {
        let len = SCAN_BYTES.min((log.prepared() - start) as usize);
        let bytes = log.read(start, len + HEADER_BYTES)?;
        let words = bytes[..len].as_chunks::<ALIGNMENT>().0.iter().zip((start..).step_by(ALIGNMENT));
        for (_, at) in words.filter(|(word, at)| u64::from_le_bytes(**word) == *at) {
            if Header::decode(&bytes[(at - start) as usize..], at, log.layout.salt)
                .is_some_and(Header::proves_earlier_sync)
            {
                return Ok(Some(at));
            }
        }
    }
    Ok(None)
}
