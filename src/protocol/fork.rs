//! Forks: what a fork inherits, and what its source must keep for it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::table::Table;
use super::{Name, Offset, Position, Refusal, Start};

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
    /// `at` is the source's id with the position to fork at, and `earlier` are the source's own ancestors.
    pub fn new(request: ForkRequest, earlier: &[Offset], at: Offset, inherited_expiry: bool) -> Result<Self, Refusal> {
        if earlier.len() >= MAX_ANCESTORS {
            return Err(Refusal::TooManyForks("a chain of forks may be 1,000 deep"));
        }
        let earlier = earlier.iter().map(|end| Offset { position: end.position.min(at.position), ..*end });
        let ancestors = earlier.chain([at]).collect();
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

    pub fn range(self) -> Range<Position> {
        self.start..self.end
    }
}

/// The claims of a stream's forks, counted, so that many forks of one point cost no more than one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Table<Claim, u64>", into = "Table<Claim, u64>")]
pub struct Claims {
    counts: Table<Claim, u64>,
    /// How many distinct claims end at each position. It is derived, so that the last end is found without a scan.
    ends: Table<Position, u64>,
}

impl Claims {
    pub fn admit(&self, claim: Claim) -> Result<(), Refusal> {
        if self.counts.len() >= MAX_DISTINCT_CLAIMS && !self.counts.contains_key(&claim) {
            return Err(Refusal::TooManyForks("a stream may be forked at 100,000 different points"));
        }
        Ok(())
    }

    pub fn replace(&mut self, old: Option<Claim>, new: Option<Claim>) {
        if let Some(old) = old
            && count_down(&mut self.counts, old)
        {
            count_down(&mut self.ends, old.end);
        }
        if let Some(new) = new
            && count_up(&mut self.counts, new)
        {
            count_up(&mut self.ends, new.end);
        }
    }

    /// The smallest range that covers every claim, unless they claim no bytes.
    pub fn hull(&self) -> Option<Range<Position>> {
        // All empty claims are equal, and sort first.
        let first = self.counts.keys().find(|claim| !claim.range().is_empty())?;
        Some(first.start..self.ends.get_max()?.0)
    }

    pub fn distinct(&self) -> usize {
        self.counts.len()
    }

    /// How many forks make each claim.
    pub fn counts(&self) -> &Table<Claim, u64> {
        &self.counts
    }
}

impl From<Table<Claim, u64>> for Claims {
    fn from(counts: Table<Claim, u64>) -> Self {
        let mut ends = Table::new();
        for claim in counts.keys() {
            count_up(&mut ends, claim.end);
        }
        Self { counts, ends }
    }
}

impl From<Claims> for Table<Claim, u64> {
    fn from(claims: Claims) -> Self {
        claims.counts
    }
}

/// Returns whether the key is new.
fn count_up<K: Clone + Ord>(counts: &mut Table<K, u64>, key: K) -> bool {
    let count = counts.get(&key).map_or(1, |count| count + 1);
    counts.insert(key, count).is_none()
}

/// Returns whether that removed the key.
fn count_down<K: Clone + Ord>(counts: &mut Table<K, u64>, key: K) -> bool {
    match counts.get_mut(&key) {
        Some(count) if *count > 1 => {
            *count -= 1;
            false
        }
        _ => counts.remove(&key).is_some(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hull_covers_the_claims_that_are_left() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut claims, mut model) = (Claims::default(), Vec::<Claim>::new());
            for _ in 0..200 {
                let old = (!model.is_empty() && rng.bool()).then(|| model.swap_remove(rng.usize(..model.len())));
                let new = rng.bool().then(|| Claim::new(rng.u64(..6)..rng.u64(..12)));
                model.extend(new);
                claims.replace(old, new);
                let claimed = || model.iter().filter(|claim| !claim.range().is_empty());
                let hull = claimed().map(|claim| claim.start).min().zip(claimed().map(|claim| claim.end).max());
                assert_eq!(claims.hull(), hull.map(|(start, end)| start..end), "seed {seed}");
                assert_eq!(claims, Claims::from(claims.counts().clone()), "seed {seed}");
            }
        }
    }
}
