//! Every character that a text has had, deleted ones too, in one order that all versions agree on.
//!
//! Characters are kept as runs with consecutive ids, in chunks. Each run says whether it is visible in each of three
//! views, and each chunk has sums of that, so that a search passes over most chunks without looking into them.

use std::collections::BTreeMap;
use std::ops::Range;

const MAX_CHUNK_RUNS: usize = 256;

/// A character. The ids count those of the first text, and then those that were inserted.
pub type Id = usize;

/// A version that the runs show. Moving a view costs as much as its old and new version differ, so each use has its own.
#[derive(Clone, Copy)]
pub enum View {
    /// What the writer of an update had.
    Writer,
    /// The whole text before an update.
    Before,
    /// Where edits lead, from either of the others.
    After,
}

/// A character's state in a view is -1, plus 1 if the version has its insertion, plus 1 for each deletion of it.
pub const NOT_INSERTED: i32 = -1;
pub const VISIBLE: i32 = 0;

#[derive(Clone)]
pub struct Run {
    pub ids: Range<Id>,
    /// The neighbours between which its writer put it. `None` is the start or the end of the text.
    pub left: Option<Id>,
    pub right: Option<Id>,
    pub author: u32,
    pub states: [i32; 3],
}

/// The number of a chunk in the text's order, and of a run in that chunk.
pub type Place = (usize, usize);

#[derive(Clone, Copy, Default)]
struct Sums {
    visible: [usize; 3],
    /// For each view, whether any run's visibility differs from that in [`View::After`].
    differs: [bool; 3],
    has_inserted_for_writer: bool,
}

#[derive(Default)]
struct Chunk {
    /// It stays the same when other chunks are added.
    key: usize,
    runs: Vec<Run>,
    /// `None` after a change.
    sums: Option<Sums>,
}

pub struct Runs {
    chunks: Vec<Chunk>,
    /// For each chunk's key, its number.
    numbers: Vec<usize>,
    /// For the first id of each run, its chunk's key.
    keys: BTreeMap<Id, usize>,
}

impl Run {
    pub fn visible(&self, view: View) -> usize {
        if self.states[view as usize] == VISIBLE { self.ids.len() } else { 0 }
    }
}

impl Chunk {
    fn sums(&mut self) -> Sums {
        *self.sums.get_or_insert_with(|| {
            let mut sums = Sums::default();
            for run in &self.runs {
                for view in [View::Writer, View::Before, View::After] {
                    sums.visible[view as usize] += run.visible(view);
                    sums.differs[view as usize] |= run.visible(view) != run.visible(View::After);
                }
                sums.has_inserted_for_writer |= run.states[View::Writer as usize] != NOT_INSERTED;
            }
            sums
        })
    }
}

impl Runs {
    pub fn new(length: usize) -> Self {
        let mut runs = Self { chunks: vec![Chunk::default()], numbers: vec![0], keys: BTreeMap::new() };
        if length > 0 {
            runs.insert((0, 0), Run { ids: 0..length, left: None, right: None, author: 0, states: [VISIBLE; 3] });
        }
        runs
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    pub fn length(&mut self, view: View) -> usize {
        self.chunks.iter_mut().map(|chunk| chunk.sums().visible[view as usize]).sum()
    }

    /// The first run at or after a place, which may be the end of a chunk.
    pub fn at_or_after(&self, (chunk, run): Place) -> Option<(Place, &Run)> {
        let place = if run < self.chunks.get(chunk)?.runs.len() { (chunk, run) } else { (chunk + 1, 0) };
        Some((place, self.chunks.get(place.0)?.runs.get(place.1)?))
    }

    pub fn place_of(&self, id: Id) -> Option<Place> {
        let (first, &key) = self.keys.range(..=id).next_back()?;
        let chunk = self.numbers[key];
        Some((chunk, self.chunks[chunk].runs.iter().position(|run| run.ids.start == *first)?))
    }

    /// The visible character at a position of the writer's text, and the end of its run.
    pub fn find(&mut self, mut position: usize) -> Option<Range<Id>> {
        for chunk in &mut self.chunks {
            if let Some(rest) = position.checked_sub(chunk.sums().visible[View::Writer as usize]) {
                position = rest;
                continue;
            }
            for run in &chunk.runs {
                match position.checked_sub(run.visible(View::Writer)) {
                    Some(rest) => position = rest,
                    None => return Some(run.ids.start + position..run.ids.end),
                }
            }
        }
        None
    }

    /// The first character from a place on that the writer knows of, deleted or not.
    pub fn next_known_to_writer(&mut self, (first_chunk, mut first_run): Place) -> Option<Id> {
        self.chunks.iter_mut().skip(first_chunk).find_map(|chunk| {
            let skipped = std::mem::take(&mut first_run);
            let mut runs = chunk.sums().has_inserted_for_writer.then_some(chunk.runs.iter().skip(skipped))?;
            runs.find(|run| run.states[View::Writer as usize] != NOT_INSERTED).map(|run| run.ids.start)
        })
    }

    /// Makes sure that no run goes on from the id before `id` to that one.
    pub fn cut_before(&mut self, id: Id) -> Option<()> {
        let (chunk, number) = self.place_of(id)?;
        let run = &mut self.chunks[chunk].runs[number];
        if run.ids.start < id && id < run.ids.end {
            let rest = Run { ids: id..run.ids.end, left: Some(id - 1), ..run.clone() };
            run.ids.end = id;
            self.insert((chunk, number + 1), rest);
        }
        Some(())
    }

    pub fn insert(&mut self, (number, at): Place, run: Run) {
        let chunk = &mut self.chunks[number];
        self.keys.insert(run.ids.start, chunk.key);
        chunk.runs.insert(at, run);
        chunk.sums = None;
        if chunk.runs.len() >= MAX_CHUNK_RUNS {
            let (runs, key) = (chunk.runs.split_off(MAX_CHUNK_RUNS / 2), self.numbers.len());
            self.keys.extend(runs.iter().map(|run| (run.ids.start, key)));
            self.chunks.insert(number + 1, Chunk { key, runs, sums: None });
            self.numbers.iter_mut().filter(|later| **later > number).for_each(|later| *later += 1);
            self.numbers.push(number + 1);
        }
    }

    /// Adds to the state of some characters, which must be whole runs.
    pub fn add_to_state(&mut self, mut ids: Range<Id>, view: View, change: i32) -> Option<()> {
        while !ids.is_empty() {
            let (chunk, number) = self.place_of(ids.start)?;
            self.chunks[chunk].sums = None;
            let run = &mut self.chunks[chunk].runs[number];
            run.states[view as usize] += change;
            ids.start = run.ids.end;
        }
        Some(())
    }

    /// Visits each run that is visible in just one of `from` and [`View::After`], with its position in `from`.
    pub fn each_difference(&mut self, from: View, mut visit: impl FnMut(usize, &Run)) {
        let mut position = 0;
        for chunk in &mut self.chunks {
            let sums = chunk.sums();
            if !sums.differs[from as usize] {
                position += sums.visible[from as usize];
                continue;
            }
            for run in &chunk.runs {
                if run.visible(from) != run.visible(View::After) {
                    visit(position, run);
                }
                position += run.visible(from);
            }
        }
    }
}
