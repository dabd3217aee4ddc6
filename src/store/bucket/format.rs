//! The keys of a bucket's objects, and their contents. `docs/object-storage.md` describes them for operators.
//!
//! ```text
//! log object     format: u8 | crc32 of the key and the rest: u32 | header | frames of the write-ahead log
//! index object   format: u8 | crc32 of the key and the rest: u32 | rows, compressed with zstd
//! ```
//!
//! A header is a `postcard` encoding, so the order of the fields here is part of the format. An empty log object is a
//! fence. A segment is the same file as on the disk, whose runs have checksums of their own.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::BucketError;
use crate::protocol::{StreamId, Timestamp};
use crate::store::disk::{Layout, LogPosition};

const VERSION: u8 = 1;
/// This object says that the prefix holds a store, and in which format.
pub const FORMAT_KEY: &str = "FORMAT";
const FORMAT_LABEL: &str = "durable-streams-bucket-format ";
/// How many numbers for segments, and for index objects, each generation has.
const NUMBERS_PER_GENERATION: u64 = 1_000_000_000;
const PREFIX_BYTES: usize = 5;
/// A restore's id must exceed those that the lost server gave out, whose clock may have been ahead by this much.
const CLOCK_MARGIN_SECONDS: u64 = 60;
/// Ids run ahead of the clock after a restore, one for each new stream. This many may have been lost.
const ID_MARGIN: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folder {
    Log,
    Index,
    Segments,
}

impl Folder {
    pub fn name(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Index => "index",
            Self::Segments => "segments",
        }
    }

    pub fn key(self, number: u64) -> String {
        let extension = match self {
            Self::Log => "log",
            Self::Index => "rows",
            Self::Segments => "seg",
        };
        format!("{}/{number:012}.{extension}", self.name())
    }

    /// Returns `None` for an object that is none of the server's.
    pub fn number_of(self, key: &str) -> Option<u64> {
        let number = key.split_once('/')?.1.split_once('.')?.0.parse().ok()?;
        (self.key(number) == key).then_some(number)
    }
}

/// The lowest number that a generation gives to a segment or an index object.
pub fn first_number(generation: u64) -> u64 {
    generation.saturating_mul(NUMBERS_PER_GENERATION)
}

pub fn generation_of(number: u64) -> u64 {
    number / NUMBERS_PER_GENERATION
}

/// What each log object says of the whole store, as of that object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub store_id: u64,
    /// The random id of the start of the server that wrote this, and how many starts there have been.
    pub run_id: u64,
    pub generation: u64,
    pub layout: Layout,
    /// Where in the write-ahead log the object's frames belong.
    pub frames: Range<LogPosition>,
    /// No stream in the bucket has a greater id.
    pub last_id: StreamId,
    /// The id of the last restore that may have lost appends, or zero.
    pub last_restore: StreamId,
    /// Whether the server has shown nothing, and will show nothing, that is not in this object or a later one.
    pub is_lossless: bool,
    /// `None` until an existing directory has been uploaded.
    pub manifest: Option<Manifest>,
}

impl Header {
    /// What `last_restore` is for a store that is restored from this head.
    pub fn id_after_restore(&self, now: Timestamp) -> StreamId {
        let after_last = StreamId(self.last_id.max(self.last_restore).0.saturating_add(ID_MARGIN));
        if self.is_lossless {
            self.last_restore
        } else {
            after_last.max(StreamId::at(now.plus_seconds(CLOCK_MARGIN_SECONDS)))
        }
    }
}

/// The bucket's last checkpoint. Its segments are those that its index lists.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// The objects whose rows make up the index, in order.
    pub index_objects: Vec<Range<u64>>,
    pub index_transactions: u64,
    /// The size of the rows of the full copy, and the weight of the changes after it.
    pub full_copy_bytes: u64,
    pub changes_weight: u64,
    /// The position in the log that the index covers, and the first object with frames after that.
    pub saved: LogPosition,
    pub first_log_object: u64,
    /// When the last purge began.
    pub purged_at: Timestamp,
}

impl Manifest {
    pub fn index_numbers(&self) -> impl Iterator<Item = u64> + Send + use<> {
        self.index_objects.clone().into_iter().flatten()
    }

    pub fn add_index_object(&mut self, number: u64) {
        match self.index_objects.last_mut().filter(|last| last.end == number) {
            Some(last) => last.end += 1,
            None => self.index_objects.push(number..number + 1),
        }
    }
}

pub fn format_text() -> Bytes {
    format!("{FORMAT_LABEL}{VERSION}\n").into()
}

pub fn check_format_text(text: &[u8]) -> Result<(), BucketError> {
    let text = String::from_utf8_lossy(text);
    match text.lines().next().and_then(|line| line.strip_prefix(FORMAT_LABEL)?.parse::<u64>().ok()) {
        Some(version) if version == u64::from(VERSION) => Ok(()),
        Some(version) => Err(later_format(FORMAT_KEY, version)),
        None => Err(BucketError::Unusable(format!(
            "its object {FORMAT_KEY} is not that of a bucket of this server; choose another prefix"
        ))),
    }
}

fn later_format(key: &str, version: u64) -> BucketError {
    BucketError::Unusable(format!(
        "its object {key} says format {version}, and this release reads format {VERSION}; use a later release"
    ))
}

pub fn encode_log_object(number: u64, header: &Header, frames: Bytes) -> Result<Vec<Bytes>, BucketError> {
    let header = postcard::to_stdvec(header).map_err(|error| BucketError::Unusable(error.to_string()))?;
    Ok(with_checksum(&Folder::Log.key(number), vec![header.into(), frames]))
}

pub fn decode_log_object(number: u64, object: &Bytes) -> Result<(Header, Bytes), BucketError> {
    let key = Folder::Log.key(number);
    let decoded = postcard::take_from_bytes::<Header>(verified(&key, object)?).ok();
    let is_whole = |(header, frames): &(Header, &[u8])| {
        header.frames.end.checked_sub(header.frames.start) == Some(frames.len() as u64)
            && header.layout.log_file_bytes > 0
    };
    let (header, frames) =
        decoded.filter(is_whole).ok_or_else(|| BucketError::damaged(&key, "it cannot be decoded"))?;
    Ok((header, object.slice_ref(frames)))
}

pub fn encode_index_object(number: u64, rows: &[u8]) -> Result<Vec<Bytes>, BucketError> {
    let compressed = zstd::bulk::compress(rows, 1).map_err(|error| BucketError::Unusable(error.to_string()))?;
    Ok(with_checksum(&Folder::Index.key(number), vec![compressed.into()]))
}

pub fn decode_index_object(number: u64, object: &[u8]) -> Result<Vec<u8>, BucketError> {
    let key = Folder::Index.key(number);
    zstd::decode_all(verified(&key, object)?).map_err(|error| BucketError::damaged(&key, error.to_string()))
}

/// The key is part of the checksum, so that no object can pass for another.
fn checksum<'a>(key: &'a str, parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    [key.as_bytes()].into_iter().chain(parts).for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

fn with_checksum(key: &str, mut parts: Vec<Bytes>) -> Vec<Bytes> {
    let checksum = checksum(key, parts.iter().map(|part| &part[..]));
    parts.insert(0, [&[VERSION][..], &checksum].concat().into());
    parts.retain(|part| !part.is_empty());
    parts
}

fn verified<'a>(key: &str, object: &'a [u8]) -> Result<&'a [u8], BucketError> {
    match object.split_at_checked(PREFIX_BYTES) {
        Some(([version, stored @ ..], rest)) if stored == checksum(key, [rest]) => match *version {
            VERSION => Ok(rest),
            other => Err(later_format(key, other.into())),
        },
        _ => Err(BucketError::damaged(key, "it fails its checksum")),
    }
}
