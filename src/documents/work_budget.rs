//! A bound on the work for one update, whose patches could otherwise keep a core for many minutes.

use super::error::Error;

/// How many more bytes the update may scan or move.
pub struct WorkBudget(usize);

impl WorkBudget {
    pub fn for_limit(max_bytes: usize) -> Self {
        Self((128 * max_bytes).max(1 << 30))
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), Error> {
        let refuse =
            || Error::Unfit("that is too many patches for so large a document; send them in several updates".into());
        self.0 = self.0.checked_sub(bytes).ok_or_else(refuse)?;
        Ok(())
    }

    /// Each edit of JSON keeps its whole path, so many edits below one long key take far more memory than their request.
    pub fn spend_on_path(&mut self, bytes: usize) -> Result<(), Error> {
        self.spend(32 * bytes)
    }
}
