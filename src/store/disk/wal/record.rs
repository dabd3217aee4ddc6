//! Records: one change each, in the form in which a frame holds them.
//!
//! ```text
//! name | change
//! empty name | early runs | name | append without its data
//! ```
//!
//! The second form is for an append whose data is in a segment already. No stream has the empty name.

use bytes::Bytes;
use postcard::ser_flavors::Flavor;

use crate::protocol::{Append, Change, Name, Payload};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{LOG, unencodable};
use crate::store::disk::segment::Run;

/// Records are added to a frame under a lock that all writers share, so data above this size is only referred to until
/// the commit thread copies it in.
const MAX_COPIED_BYTES: usize = 16 << 10;
/// Enough for a usual name and producer.
const USUAL_OVERHEAD: usize = 192;

/// An encoded record, or several.
#[derive(Default)]
pub struct Record {
    pub(super) bytes: Vec<u8>,
    /// The large data that is missing from `bytes`, each with the index at which it belongs.
    pub(super) deferred: Vec<(usize, Bytes)>,
}

impl Record {
    pub fn new(name: &Name, change: &Change) -> Result<Self, DiskError> {
        let payload = change.append().map(|append| &append.payload);
        let copied = payload.map(|payload| payload.data.len()).filter(|&len| len <= MAX_COPIED_BYTES);
        let record = Self { bytes: Vec::with_capacity(copied.unwrap_or(0) + USUAL_OVERHEAD), deferred: Vec::new() };
        postcard::serialize_with_flavor(&(name, change), RecordWriter { record, payload }).map_err(unencodable)
    }

    pub fn with_early_runs(name: &Name, append: &Append, runs: &[Run]) -> Result<Self, DiskError> {
        let change = Change::Append(Append { payload: Payload::default(), ..append.clone() });
        Ok(Self { bytes: postcard::to_stdvec(&("", runs, name, change)).map_err(unencodable)?, deferred: Vec::new() })
    }

    pub fn len(&self) -> usize {
        self.bytes.len() + self.deferred.iter().map(|(_, data)| data.len()).sum::<usize>()
    }

    pub(super) fn extend(&mut self, next: &Self) {
        self.deferred.extend(next.deferred.iter().map(|(index, data)| (self.bytes.len() + index, data.clone())));
        self.bytes.extend_from_slice(&next.bytes);
    }

    /// Completes `bytes`, and leaves room for `spare` more.
    pub(super) fn copy_deferred_in(&mut self, spare: usize) {
        if self.deferred.is_empty() {
            return;
        }
        let (mut whole, mut copied) = (Vec::with_capacity(self.len() + spare), 0);
        for (index, data) in self.deferred.drain(..) {
            whole.extend_from_slice(&self.bytes[copied..index]);
            whole.extend_from_slice(&data);
            copied = index;
        }
        whole.extend_from_slice(&self.bytes[copied..]);
        self.bytes = whole;
    }
}

struct RecordWriter<'a> {
    record: Record,
    payload: Option<&'a Payload>,
}

impl Flavor for RecordWriter<'_> {
    type Output = Record;

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // postcard passes the buffers of a payload on as they are, so their addresses identify them.
        let buffers = self.payload.filter(|_| bytes.len() > MAX_COPIED_BYTES).map(|it| [&it.data, &it.leading_lengths]);
        match buffers.into_iter().flatten().find(|buffer| std::ptr::eq(&buffer[..], bytes)) {
            Some(buffer) => self.record.deferred.push((self.record.bytes.len(), buffer.clone())),
            None => self.record.bytes.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.record.bytes.push(byte);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Record> {
        Ok(self.record)
    }
}

/// A record that has been read back.
pub struct Logged {
    pub name: Name,
    pub change: Change,
    /// If there are any, they hold the change's data.
    pub early_runs: Vec<Run>,
}

/// The records of a frame that has passed its checksum.
pub struct Records<'a>(pub(super) &'a [u8]);

impl Iterator for Records<'_> {
    type Item = Result<Logged, DiskError>;

    fn next(&mut self) -> Option<Self::Item> {
        let runs = match std::mem::take(&mut self.0) {
            [] => return None,
            [0, rest @ ..] => postcard::take_from_bytes(rest),
            bytes => Ok((Vec::new(), bytes)),
        };
        let logged = runs.and_then(|(early_runs, bytes)| {
            let (name, change);
            ((name, change), self.0) = postcard::take_from_bytes(bytes)?;
            Ok(Logged { name, change, early_runs })
        });
        Some(logged.map_err(|error| DiskError::damaged(LOG.folder, format!("a record cannot be decoded: {error}"))))
    }
}
