//! The file that ties a data directory to its bucket.

use crate::store::disk::data_directory::Disk;
use crate::store::disk::error::DiskError;
use crate::store::disk::files::Directory;
use crate::store::disk::format::{BUCKET_FILE, UNFINISHED_BUCKET_FILE, Version};
use crate::store::disk::recovery::LockedDirectory;

/// Each start of a server is a run with a random id, which it writes here and then to the bucket. If the bucket's last
/// run is none of this directory's, another server has used the bucket since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BucketFile {
    /// The random id of the store that the bucket and the directory both hold.
    pub store_id: u64,
    /// The last run that the bucket is known to have, or zero if there is none.
    pub confirmed_run: u64,
    /// A later run that the bucket may have too.
    pub proposed_run: u64,
}

impl BucketFile {
    pub(in crate::store::disk) fn read(directory: &Directory) -> Result<Option<Self>, DiskError> {
        if !directory.list("")?.iter().any(|name| name == BUCKET_FILE) {
            return Ok(None);
        }
        let file = directory.open(BUCKET_FILE, false)?;
        let text = String::from_utf8_lossy(&file.read(0, file.len()?.min(1024) as usize)?).into_owned();
        let field = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok()).unwrap_or(0);
        let read = Self {
            store_id: field("store"),
            confirmed_run: field("confirmed-run"),
            proposed_run: field("proposed-run"),
        };
        if read.text() == text {
            Ok(Some(read))
        } else {
            Err(DiskError::damaged(BUCKET_FILE, "it does not match its checksum"))
        }
    }

    pub(super) fn write(self, directory: &Directory) -> Result<(), DiskError> {
        directory.replace(BUCKET_FILE, UNFINISHED_BUCKET_FILE, self.text().as_bytes())
    }

    fn text(self) -> String {
        let Self { store_id, confirmed_run, proposed_run } = self;
        let text = format!("store {store_id}\nconfirmed-run {confirmed_run}\nproposed-run {proposed_run}\n");
        format!("{text}crc32 {}\n", crc32fast::hash(text.as_bytes()))
    }
}

impl LockedDirectory {
    pub fn bucket_file(&self) -> Result<Option<BucketFile>, DiskError> {
        BucketFile::read(&self.directory)
    }
}

impl Disk {
    pub fn write_bucket_file(&self, file: BucketFile) -> Result<(), DiskError> {
        self.require_version(Version::TransfersAndDocuments)?;
        self.reserve.lend_if_full(|| file.write(&self.directory))
    }
}
