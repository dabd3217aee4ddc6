//! The catalogue of what a data directory holds.
//!
//! Log records, stream records and [`Progress`] are `postcard` encodings, which name no fields. So the
//! order of the fields and variants of every type in them is part of the format: add variants at the end.
//! Every record in the index starts with its own version, so a later layout can stand beside this one without
//! rewriting them all. Either change needs a new [`VERSION`], so that earlier releases keep their hands off.
//! The fixture test notices a slip.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::DiskError;
use super::directory::Directory;
use crate::protocol::{Config, State, StreamId, Timestamp};

const VERSION: u64 = 1;
const RECORD_VERSION: u8 = 1;

const FORMAT_FILE: &str = "FORMAT";
/// Stands in for the format file until a new directory is complete.
const UNFINISHED_FORMAT_FILE: &str = "FORMAT.new";
/// A backup needs a name of its own for that, or an interrupted one would be cleared like a new directory.
pub const UNFINISHED_BACKUP_FORMAT_FILE: &str = "FORMAT.copy";
/// Locked by the one process that uses the directory.
pub const LOCK_FILE: &str = "LOCK";
/// Locked by the server while it changes the index or segments, and by a backup while it copies them.
pub const UPKEEP_LOCK_FILE: &str = "LOCK.upkeep";
/// Present only after an orderly stop.
pub const CLOSED_FILE: &str = "CLOSED";
pub const INDEX_FILE: &str = "index";
pub const LOG: Numbered = Numbered { folder: "log", extension: ".log" };
/// A log file that is still being filled with zeros.
pub const UNFINISHED_LOG_FILE: &str = "log/new";
/// Holds disk space for the checkpoint that a full disk needs.
pub const RESERVE_FILE: &str = "log/reserve";
pub const SEGMENTS: Numbered = Numbered { folder: "segments", extension: ".seg" };

/// A count of bytes since the log began. Divided by the size of a log file, it gives the file's number.
pub type LogPosition = u64;

/// A stream as the index has it.
pub type Record = (Config, State);

/// What the last checkpoint covers.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub log: LogPosition,
    pub last_id: StreamId,
    pub not_idle_before: Timestamp,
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

/// The contents of the format file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    /// The layout of a directory, unless it has not been set up.
    pub(super) fn read(directory: &Directory) -> Result<Option<Self>, DiskError> {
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

    pub(super) fn read_existing(directory: &Directory) -> Result<Self, DiskError> {
        let missing = || DiskError::Unusable(format!("it has no {FORMAT_FILE} file, so it is not a data directory"));
        Self::read(directory)?.ok_or_else(missing)
    }

    /// Makes a data directory of what `fill` writes. If that is interrupted, the directory stays new.
    pub(super) fn set_up(
        self,
        directory: &Directory,
        fill: impl FnOnce() -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        directory.create(UNFINISHED_FORMAT_FILE)?;
        directory.folder("")?.sync()?;
        for files in [LOG, SEGMENTS] {
            directory.create_folder(files.folder)?;
            files.list(directory)?.into_iter().try_for_each(|leftover| directory.remove(&files.path(leftover)))?;
        }
        fill()?;
        self.complete(directory, UNFINISHED_FORMAT_FILE)
    }

    /// Writes the format file, once everything else in the directory is durable.
    pub(super) fn complete(self, directory: &Directory, unfinished: &str) -> Result<(), DiskError> {
        [LOG.folder, SEGMENTS.folder, ""].into_iter().try_for_each(|folder| directory.folder(folder)?.sync())?;
        let file = directory.create(unfinished)?;
        file.write(0, self.text().as_bytes())?;
        file.sync()?;
        directory.rename(&file, FORMAT_FILE)?;
        directory.folder("")?.sync()
    }

    fn text(self) -> String {
        let text =
            format!("durable-streams-format {VERSION}\nlog-file-bytes {}\nsalt {}\n", self.log_file_bytes, self.salt);
        format!("{text}crc32 {}\n", crc32fast::hash(text.as_bytes()))
    }

    fn parse(text: &str) -> Result<Self, DiskError> {
        let field = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)?.trim().parse::<u64>().ok());
        if let Some(version) = field("durable-streams-format").filter(|&version| version > VERSION) {
            return Err(DiskError::Unusable(format!(
                "its {FORMAT_FILE} file says format {version}, and this release reads format {VERSION}; use a later release"
            )));
        }
        let layout = field("log-file-bytes").zip(field("salt").and_then(|salt| salt.try_into().ok()));
        let layout = layout.map(|(log_file_bytes, salt)| Self { log_file_bytes, salt });
        let layout = layout.filter(|layout| layout.log_file_bytes > 0 && layout.text() == text);
        layout.ok_or_else(|| DiskError::damaged(FORMAT_FILE, "it does not match its checksum"))
    }
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>, DiskError> {
    postcard::to_stdvec(&(RECORD_VERSION, value)).map_err(unencodable)
}

pub fn unencodable(error: postcard::Error) -> DiskError {
    DiskError::Unusable(format!("a record cannot be encoded: {error}"))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DiskError> {
    let bytes =
        bytes.strip_prefix(&[RECORD_VERSION]).ok_or_else(|| DiskError::in_index("a record has an unknown version"))?;
    postcard::from_bytes(bytes).map_err(|error| DiskError::in_index(format!("a record cannot be decoded: {error}")))
}
