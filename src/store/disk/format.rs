//! The names of a data directory's files, its format file, and the encoding of the index's values.
//!
//! Log records, stored streams and [`CheckpointInfo`] are `postcard` encodings, which name no fields. So the order of
//! the fields and variants of every type in them is part of the format: add variants at the end. Every value in the
//! index starts with its own [`Encoding`], so a later one can stand beside the earlier encodings without rewriting them
//! all. A new variant or encoding needs a new [`Version`], so that earlier releases refuse the directory. The fixture
//! tests fail if an existing encoding changes.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::DiskError;
use super::files::Directory;
use crate::protocol::{Config, State, StreamId, Timestamp};
use crate::store::clock::ClockHistory;

/// The number in the format file. A directory has the lowest that describes it, so that it stays readable by earlier
/// releases for as long as possible. Each version includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    First = 1,
    /// The index may hold streams with [`Encoding::TablesInRows`].
    TablesInRows = 2,
    /// The log may hold records that refer to early runs.
    EarlyRuns = 3,
    /// Streams may have extras, and the log may hold amendments.
    Extras = 4,
    /// The directory may have a bucket, streams may have offset ids, and the log may hold imports. Documents may have
    /// retention, and records with differences or with edits of JSON.
    TransfersAndDocuments = 5,
}

impl Version {
    /// Why a directory comes to have this version.
    pub fn reason(self) -> &'static str {
        match self {
            Self::First => "it is new",
            Self::TablesInRows => "a stream has many producers or forks",
            Self::EarlyRuns => "it takes many large appends",
            Self::Extras => "a stream has snapshots, compaction by key or changed settings",
            Self::TransfersAndDocuments => "it has a bucket, imported streams, or documents in a later form",
        }
    }
}

/// The first byte of a value in the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Whole = 1,
    /// A stream without its producers and claims, which have a row each.
    TablesInRows = 2,
}

const FORMAT_FILE: &str = "FORMAT";
/// Stands in for the format file until a new directory is complete.
const UNFINISHED_FORMAT_FILE: &str = "FORMAT.new";
/// The format file of a backup, while it is being written. Under the name `FORMAT.new`, an interrupted backup would be
/// cleared like a new directory.
pub const UNFINISHED_BACKUP_FORMAT_FILE: &str = "FORMAT.copy";
/// The format file of an upgrade, while it is being written. It avoids the name `FORMAT.new` for the same reason.
const UPGRADED_FORMAT_FILE: &str = "FORMAT.upgrade";
/// Locked by the one process that uses the directory.
pub const LOCK_FILE: &str = "LOCK";
/// Locked by the server while it changes the index or segments, and by a backup while it copies them.
pub const MAINTENANCE_LOCK_FILE: &str = "LOCK.upkeep";
/// Present only after an orderly stop.
pub const CLOSED_FILE: &str = "CLOSED";
/// Present if the directory has a bucket.
pub const BUCKET_FILE: &str = "BUCKET";
pub const UNFINISHED_BUCKET_FILE: &str = "BUCKET.new";
/// A segment that is being downloaded from the bucket.
pub const UNFINISHED_SEGMENT_FILE: &str = "segments/new";
pub const INDEX_FILE: &str = "index";
/// A smaller copy of the index, until it is complete and takes the place of the index.
pub const UNFINISHED_INDEX_FILE: &str = "index.new";
pub const LOG: Numbered = Numbered { folder: "log", extension: ".log" };
/// A log file that is still being filled with zeros.
pub const UNFINISHED_LOG_FILE: &str = "log/new";
/// Holds disk space for the checkpoint that a full disk needs.
pub const RESERVE_FILE: &str = "log/reserve";
pub const SEGMENTS: Numbered = Numbered { folder: "segments", extension: ".seg" };

/// A count of bytes since the log began. Divided by the size of a log file, it gives the file's number.
pub type LogPosition = u64;

/// A stream as the index has it.
pub type StoredStream = (Config, State);

/// What the last checkpoint covers.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CheckpointInfo {
    pub log: LogPosition,
    /// No stream has a greater id, and the clock had shown no later time than this id stands for.
    pub last_id: StreamId,
    pub not_idle_before: Timestamp,
    /// Where there is one, it follows the other fields. Releases that do not know it pass over it, and lose no data.
    #[serde(skip)]
    pub clock: Option<ClockHistory>,
}

impl CheckpointInfo {
    pub fn encode(&self) -> Result<Vec<u8>, DiskError> {
        self.clock.map_or_else(|| encode(Encoding::Whole, self), |clock| encode(Encoding::Whole, &(self, clock)))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DiskError> {
        match decode::<(Self, ClockHistory)>(bytes) {
            Ok((_, (info, clock))) => Ok(Self { clock: Some(clock), ..info }),
            Err(_) => Ok(decode(bytes)?.1),
        }
    }
}

/// A folder of files that are named by number.
pub struct Numbered {
    pub folder: &'static str,
    extension: &'static str,
}

impl Numbered {
    pub fn path(&self, number: u64) -> String {
        format!("{}/{number:012}{}", self.folder, self.extension)
    }

    pub fn list(&self, directory: &Directory) -> Result<Vec<u64>, DiskError> {
        let names = directory.list(self.folder)?;
        let mut numbers: Vec<u64> =
            names.iter().filter_map(|name| name.strip_suffix(self.extension)?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }
}

/// What is fixed about a directory when it is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub log_file_bytes: u64,
    /// Seeds the checksums of log frames, so that no stream's bytes can pass for one.
    pub salt: u32,
}

impl Layout {
    pub fn random() -> Self {
        Self { log_file_bytes: 4 << 20, salt: fastrand::u32(..) }
    }

    pub fn segment_bytes(self) -> u64 {
        2 * self.log_file_bytes
    }

    /// An append or a run of this size is worth system calls of its own.
    pub fn large_bytes(self) -> u64 {
        self.log_file_bytes / 128
    }

    /// A stream's producers and claims get rows of their own once they take more than this.
    pub fn inline_table_bytes(self) -> u64 {
        self.log_file_bytes / 512
    }
}

/// The contents of the format file.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub version: Version,
    pub layout: Layout,
}

impl Format {
    /// The format of a directory, unless it has not been set up.
    pub fn read(directory: &Directory) -> Result<Option<Self>, DiskError> {
        let names = directory.list("")?;
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        if has(FORMAT_FILE) {
            let file = directory.open(FORMAT_FILE, false)?;
            return Self::parse(&String::from_utf8_lossy(&file.read(0, file.len()?.min(1024) as usize)?)).map(Some);
        }
        match [INDEX_FILE, LOG.folder, SEGMENTS.folder].into_iter().find(|name| has(name)) {
            Some(name) if !has(UNFINISHED_FORMAT_FILE) => Err(DiskError::Unusable(format!(
                "it holds `{name}` but no {FORMAT_FILE} file; restore that from a backup, or choose another directory"
            ))),
            _ => Ok(None),
        }
    }

    pub fn read_existing(directory: &Directory) -> Result<Self, DiskError> {
        let missing = || DiskError::Unusable(format!("it has no {FORMAT_FILE} file, so it is not a data directory"));
        Self::read(directory)?.ok_or_else(missing)
    }

    /// Clears a new directory for its first files. It stays new until [`Self::finish_set_up`], whatever it holds.
    pub fn begin_set_up(directory: &Directory) -> Result<(), DiskError> {
        directory.create(UNFINISHED_FORMAT_FILE)?;
        directory.folder("")?.sync()?;
        for files in [LOG, SEGMENTS] {
            directory.create_folder(files.folder)?;
            files.list(directory)?.into_iter().try_for_each(|leftover| directory.remove(&files.path(leftover)))?;
        }
        Ok(())
    }

    pub fn finish_set_up(self, directory: &Directory) -> Result<(), DiskError> {
        self.complete(directory, UNFINISHED_FORMAT_FILE)
    }

    /// Replaces the format file. A crash leaves the old one or the new one.
    pub fn upgrade(self, directory: &Directory) -> Result<(), DiskError> {
        self.complete(directory, UPGRADED_FORMAT_FILE)
    }

    /// Writes the format file, once everything else in the directory is durable.
    pub fn complete(self, directory: &Directory, unfinished: &str) -> Result<(), DiskError> {
        [LOG.folder, SEGMENTS.folder, ""].into_iter().try_for_each(|folder| directory.folder(folder)?.sync())?;
        directory.replace(FORMAT_FILE, unfinished, self.text().as_bytes())
    }

    fn text(self) -> String {
        let (version, Layout { log_file_bytes, salt }) = (self.version as u64, self.layout);
        let text = format!("durable-streams-format {version}\nlog-file-bytes {log_file_bytes}\nsalt {salt}\n");
        format!("{text}crc32 {}\n", crc32fast::hash(text.as_bytes()))
    }

    fn parse(text: &str) -> Result<Self, DiskError> {
        let field = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)?.trim().parse::<u64>().ok());
        let version = match field("durable-streams-format") {
            None | Some(0 | 1) => Version::First,
            Some(2) => Version::TablesInRows,
            Some(3) => Version::EarlyRuns,
            Some(4) => Version::Extras,
            Some(5) => Version::TransfersAndDocuments,
            Some(later) => {
                return Err(DiskError::Unusable(format!(
                    "its {FORMAT_FILE} file says format {later}, and this release reads formats 1 to 5; use a later release"
                )));
            }
        };
        let layout = field("log-file-bytes").zip(field("salt").and_then(|salt| salt.try_into().ok()));
        let format = layout.map(|(log_file_bytes, salt)| Self { version, layout: Layout { log_file_bytes, salt } });
        let format = format.filter(|format| format.layout.log_file_bytes > 0 && format.text() == text);
        format.ok_or_else(|| DiskError::damaged(FORMAT_FILE, "it does not match its checksum"))
    }
}

pub fn encode(encoding: Encoding, value: &impl Serialize) -> Result<Vec<u8>, DiskError> {
    postcard::to_stdvec(&(encoding as u8, value)).map_err(unencodable)
}

pub fn unencodable(error: postcard::Error) -> DiskError {
    DiskError::Unusable(format!("a value cannot be encoded: {error}"))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<(Encoding, T), DiskError> {
    let (encoding, bytes) = match bytes {
        [1, rest @ ..] => (Encoding::Whole, rest),
        [2, rest @ ..] => (Encoding::TablesInRows, rest),
        _ => return Err(damaged_index("a value has an unknown version")),
    };
    let value = postcard::from_bytes(bytes);
    Ok((encoding, value.map_err(|error| damaged_index(format!("a value cannot be decoded: {error}")))?))
}

pub fn damaged_index(cause: impl Into<String>) -> DiskError {
    DiskError::damaged(INDEX_FILE, cause)
}
