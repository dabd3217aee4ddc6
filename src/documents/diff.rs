//! Finding what has changed between two sequences, for a writer who has sent a whole body.

use std::hash::Hash;
use std::ops::Range;

use imara_diff::{Algorithm, Diff, InternedInput};

/// A range of the old sequence, and the range of the new one that replaces it.
pub type Hunk = (Range<usize>, Range<usize>);

/// The hunks are in order. The crate gives up on finding the fewest where that would take more than near-linear time.
pub fn hunks<T: Eq + Hash>(old: impl Iterator<Item = T>, new: impl Iterator<Item = T>) -> Vec<Hunk> {
    let mut input = InternedInput { before: Vec::new(), after: Vec::new(), interner: imara_diff::Interner::new(0) };
    input.update_before(old);
    input.update_after(new);
    let widen = |range: Range<u32>| range.start as usize..range.end as usize;
    Diff::compute(Algorithm::Myers, &input).hunks().map(|hunk| (widen(hunk.before), widen(hunk.after))).collect()
}

/// The same for text, in bytes. It compares words first, since unrelated words share letters by chance, and edits that
/// kept those would mix with concurrent ones into nonsense.
pub fn text_hunks(old: &str, new: &str) -> Vec<Hunk> {
    let (old_range, new_range) = without_common_ends(old, new, (0..old.len(), 0..new.len()));
    let [old_cuts, new_cuts] = [(old, old_range), (new, new_range)].map(|(text, range)| word_cuts(text, range));
    let in_bytes = |cuts: &[usize], words: Range<usize>| cuts[words.start]..cuts[words.end];
    hunks(words(old, &old_cuts), words(new, &new_cuts))
        .into_iter()
        .map(|(gone, added)| without_common_ends(old, new, (in_bytes(&old_cuts, gone), in_bytes(&new_cuts, added))))
        .collect()
}

fn words<'a>(text: &'a str, cuts: &'a [usize]) -> impl Iterator<Item = &'a str> {
    cuts.array_windows().map(|&[start, end]| &text[start..end])
}

/// Where each word or other character of a range starts, and where the range ends.
fn word_cuts(text: &str, range: Range<usize>) -> Vec<usize> {
    // The scripts from here on mostly have no spaces, so each of their characters counts as a word.
    const FIRST_UNSPACED: char = '\u{2E80}';
    let (mut cuts, mut was_in_word) = (Vec::new(), false);
    for (at, character) in text[range.clone()].char_indices() {
        let is_in_word = character.is_alphanumeric() && character < FIRST_UNSPACED;
        if !(std::mem::replace(&mut was_in_word, is_in_word) && is_in_word) {
            cuts.push(range.start + at);
        }
    }
    cuts.push(range.end);
    cuts
}

fn without_common_ends(old: &str, new: &str, (gone, added): Hunk) -> Hunk {
    fn common(pairs: impl Iterator<Item = (char, char)>) -> usize {
        pairs.take_while(|(old, new)| old == new).map(|(same, _)| same.len_utf8()).sum()
    }
    let (old, new) = (&old[gone.clone()], &new[added.clone()]);
    let prefix = common(old.chars().zip(new.chars()));
    let suffix = common(old[prefix..].chars().rev().zip(new[prefix..].chars().rev()));
    (gone.start + prefix..gone.end - suffix, added.start + prefix..added.end - suffix)
}
