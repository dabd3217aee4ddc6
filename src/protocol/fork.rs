//! Forks: what a fork inherits, and what its source must keep for it.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Config, Name, Offset, Position, Refusal, Start};

const MAX_ANCESTORS: usize = 1000;
const MAX_DISTINCT_CLAIMS: usize = 100_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForkRequest {
    pub source: Name,
    pub offset: Option<Start>,
    /// Messages of a JSON stream, or bytes of any other, to inherit beyond `offset`.
    pub sub_offset: u64,
}

/// How a stream came to be a fork.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// Kept to recognise a repeated request, even once the source has moved on.
    pub request: ForkRequest,
    pub inherited_expiry: bool,
    /// Each ancestor, root first, with the position up to which this stream has its bytes.
    pub ancestors: Vec<Offset>,
}

impl Fork {
    pub fn new(request: ForkRequest, source: &Config, at: Position, inherited_expiry: bool) -> Result<Self, Refusal> {
        if source.ancestors().len() >= MAX_ANCESTORS {
            return Err(Refusal::TooManyForks("a chain of forks may be 1,000 deep"));
        }
        let earlier = source.ancestors().iter().map(|end| Offset { position: end.position.min(at), ..*end });
        let ancestors = earlier.chain([Offset { id: source.id, position: at }]).collect();
        Ok(Self { request, inherited_expiry, ancestors })
    }
}

/// The positions of a source that one fork, or the forks of that fork, can still read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Claim {
    start: Position,
    end: Position,
}

impl Claim {
    pub fn new(range: Range<Position>) -> Self {
        if range.is_empty() { Self::default() } else { Self { start: range.start, end: range.end } }
    }
}

/// The claims of a stream's forks, counted, so that many forks of one point cost no more than one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims(BTreeMap<Claim, u64>);

impl Claims {
    pub fn admit(&self, claim: Claim) -> Result<(), Refusal> {
        if self.0.len() >= MAX_DISTINCT_CLAIMS && !self.0.contains_key(&claim) {
            return Err(Refusal::TooManyForks("a stream may be forked at 100,000 different points"));
        }
        Ok(())
    }

    pub fn replace(&mut self, old: Option<Claim>, new: Option<Claim>) {
        if let Some(old) = old
            && let Some(count) = self.0.remove(&old).filter(|&count| count > 1)
        {
            self.0.insert(old, count - 1);
        }
        if let Some(new) = new {
            *self.0.entry(new).or_default() += 1;
        }
    }

    /// The smallest range that covers every claim, unless they claim no bytes.
    pub fn hull(&self) -> Option<Range<Position>> {
        let ranges = self.0.keys().map(|claim| claim.start..claim.end).filter(|range| !range.is_empty());
        ranges.reduce(|hull, range| hull.start..hull.end.max(range.end))
    }

    pub fn distinct(&self) -> usize {
        self.0.len()
    }
}
