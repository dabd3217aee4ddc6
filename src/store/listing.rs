//! Listing streams in the order of their names.

use std::ops::Bound;

use super::backend::Backend;
use super::error::Error;
use super::listed::Listed;
use crate::protocol::{Life, Name};

const PAGE: usize = 512;

/// Goes through the live streams whose names have a prefix. A stream that exists throughout is listed exactly once.
pub struct Listing<'a> {
    backend: &'a Backend,
    prefix: String,
    /// Where the next page starts, or `None` at the end.
    from: Option<Bound<Name>>,
    page_size: usize,
}

impl<'a> Listing<'a> {
    pub(super) fn new(backend: &'a Backend, prefix: &str) -> Self {
        Self { backend, prefix: prefix.into(), from: Some(Bound::Included(Name::stored(prefix))), page_size: PAGE }
    }

    pub fn after(self, name: &Name) -> Self {
        if name.as_str() < self.prefix.as_str() {
            self
        } else {
            Self { from: Some(Bound::Excluded(name.clone())), ..self }
        }
    }

    pub fn in_pages_of(self, page_size: usize) -> Self {
        Self { page_size, ..self }
    }

    /// Goes on from `name`, unless the listing is past it already.
    pub fn skip_to(&mut self, name: &Name) {
        if self.last_examined().is_some_and(|last| last < name) {
            self.from = Some(Bound::Included(name.clone()));
        }
    }

    /// The last name of the last page, or `None` at the end.
    pub fn last_examined(&self) -> Option<&Name> {
        if let Some(Bound::Excluded(name)) = &self.from { Some(name) } else { None }
    }

    /// A page may be empty without being the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Error> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let found = self.backend.list(from, &self.prefix, self.page_size).await?;
        self.from = found.keys().nth(self.page_size - 1).cloned().map(Bound::Excluded);
        Ok(Some(
            found
                .into_values()
                .take(self.page_size)
                .flatten()
                .filter(|listed| listed.view.life == Life::Live)
                .collect(),
        ))
    }
}
