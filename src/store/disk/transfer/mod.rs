//! What a data directory does for its bucket. Nothing here talks to the bucket: `store::bucket` does, and calls these.
//!
//! `bucket_file` says which bucket the directory belongs to. `upload` reads what goes there: frames of the log, segments
//! and the index's rows. `tiering` evicts segments that are safe in the bucket, says where in it a read must look, and
//! takes segments back. `restore` fills a new directory from what the bucket holds.

mod bucket_file;
mod restore;
mod tiering;
mod upload;

pub use self::bucket_file::BucketFile;
pub use self::restore::Restore;
pub use self::upload::{IndexChanges, Standing};
