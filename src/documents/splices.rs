//! Changes as replacements of ranges: finding them, and making many at the cost of one copy.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Replaces a range of bytes. A record's splices, applied in order, change one state into the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct Splice {
    pub range: Range<usize>,
    pub content: Bytes,
}

/// Finds splices from `old` to `new` in linear time. They are few if the edits lie apart, though not the fewest
/// possible.
pub fn between(old: &[u8], new: &[u8]) -> Vec<Splice> {
    const MAX_DEPTH: u8 = 6;
    let mut splices = Vec::new();
    compare(old, new, 0, MAX_DEPTH, &mut splices);
    splices
}

/// `new` starts at `start`, and so does `old` once the splices so far are made.
fn compare(old: &[u8], new: &[u8], mut start: usize, depth: u8, splices: &mut Vec<Splice>) {
    const PROBE_BYTES: usize = 256;
    let prefix = old.iter().zip(new).take_while(|(old, new)| old == new).count();
    let (old, new) = (&old[prefix..], &new[prefix..]);
    let suffix = old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
    let (old, new) = (&old[..old.len() - suffix], &new[..new.len() - suffix]);
    start += prefix;

    let find = |eighths: usize| {
        let cut = new.len() / 8 * eighths;
        // Of repeated text, the copy near the same position is the likeliest to be the same.
        let near = cut.saturating_sub(old.len().abs_diff(new.len()) + PROBE_BYTES).min(old.len());
        Some((near + memchr::memmem::find(&old[near..], new.get(cut..cut + PROBE_BYTES)?)?, cut))
    };
    // A probe may hold an edit itself.
    match [4, 2, 6, 3].into_iter().filter(|_| depth > 0).find_map(find) {
        Some((old_cut, new_cut)) => {
            compare(&old[..old_cut], &new[..new_cut], start, depth - 1, splices);
            compare(&old[old_cut..], &new[new_cut..], start + new_cut, depth - 1, splices);
        }
        None if old.is_empty() && new.is_empty() => {}
        None => splices.push(Splice { range: start..start + old.len(), content: Bytes::copy_from_slice(new) }),
    }
}

/// Bytes under edit, as runs of an original and of what has been inserted since.
pub struct Pieces {
    original_len: usize,
    inserted: Vec<u8>,
    /// Positions from `original_len` on are those of `inserted`.
    runs: Vec<Range<usize>>,
    /// A run and where it starts, since edits tend to be near each other.
    cursor: (usize, usize),
}

impl Pieces {
    pub fn new(original_len: usize) -> Self {
        let runs = std::iter::once(0..original_len).filter(|run| !run.is_empty()).collect();
        Self { original_len, inserted: Vec::new(), runs, cursor: (0, 0) }
    }

    /// Returns `None` if the range is out of bounds.
    pub fn splice(&mut self, range: Range<usize>, content: &[u8]) -> Option<()> {
        let first = self.split_at(range.start)?;
        let after = self.split_at(range.end).filter(|&after| after >= first)?;
        let start = self.original_len + self.inserted.len();
        self.inserted.extend_from_slice(content);
        let run = start..self.original_len + self.inserted.len();
        self.runs.splice(first..after, (!run.is_empty()).then_some(run));
        self.cursor = (first, range.start);
        Some(())
    }

    /// The index of the run that then starts at `position`.
    fn split_at(&mut self, position: usize) -> Option<usize> {
        let (index, start) = &mut self.cursor;
        while *start > position {
            *index -= 1;
            *start -= self.runs[*index].len();
        }
        while *start < position {
            let run = self.runs.get(*index)?.clone();
            let cut = run.start + run.len().min(position - *start);
            if cut < run.end {
                self.runs.splice(*index..=*index, [run.start..cut, cut..run.end]);
            }
            (*index, *start) = (*index + 1, *start + cut - run.start);
        }
        Some(*index)
    }

    pub fn onto(&self, original: &Bytes) -> Bytes {
        if self.inserted.is_empty() && self.runs.iter().map(Range::len).sum::<usize>() == original.len() {
            return original.clone();
        }
        let parts = self.runs.iter().map(|run| match run.start.checked_sub(self.original_len) {
            Some(start) => &self.inserted[start..start + run.len()],
            None => &original[run.clone()],
        });
        parts.collect::<Vec<_>>().concat().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_splices_between_two_states_turn_one_into_the_other() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let is_repetitive = seed % 2 == 0;
            let old: Vec<u8> =
                (0..rng.usize(..20_000)).map(|_| rng.u8(..=if is_repetitive { 1 } else { 255 })).collect();
            let (mut new, mut edited) = (old.clone(), Pieces::new(old.len()));
            for _ in 0..rng.u8(..4) {
                let start = rng.usize(..=new.len());
                let range = start..rng.usize(start..=new.len().min(start + 20));
                let content = vec![rng.u8(..); rng.usize(..20)];
                new.splice(range.clone(), content.clone());
                edited.splice(range, &content).unwrap();
            }
            let (old, mut replayed) = (Bytes::from(old.clone()), Pieces::new(old.len()));
            let splices = between(&old, &new);
            assert!(splices.iter().map(|splice| splice.content.len()).sum::<usize>() < 2000, "seed {seed}");
            splices.into_iter().for_each(|splice| replayed.splice(splice.range, &splice.content).unwrap());
            assert!(replayed.onto(&old) == new && edited.onto(&old) == new, "seed {seed}");
            assert!(edited.splice(0..new.len() + 1, &[]).is_none());
        }
    }
}
