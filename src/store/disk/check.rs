//! Verifying a whole data directory, without changing it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::directory::Directory;
use super::format::{LOCK_FILE, LOG, Layout, Record, SEGMENTS};
use super::index::{Access, Index};
use super::log::Log;
use super::segment::SegmentReader;
use super::tables::{Lookup, Segment};
use super::{DiskError, FileSystem, Records, replay};
use crate::protocol::{Name, Position};

const INDEX_CACHE_BYTES: usize = 64 << 20;
const MAX_PROBLEMS: usize = 1000;

#[derive(Debug, Default)]
pub struct Report {
    /// As of the last checkpoint.
    pub streams: u64,
    pub segments: usize,
    pub segment_bytes: u64,
    /// Changes that follow the last checkpoint.
    pub log_records: u64,
    /// Where the next start will cut the log off, which is normal after a crash.
    pub torn_at: Option<String>,
    /// The first thousand.
    pub problems: Vec<String>,
}

impl Report {
    fn add(&mut self, problem: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(problem);
        }
    }

    /// Notes damage and carries on. Any other error ends the check.
    fn note<T>(&mut self, outcome: Result<T, DiskError>) -> Result<Option<T>, DiskError> {
        match outcome {
            Err(DiskError::Damaged { file, cause }) => {
                self.add(format!("{file}: {cause}"));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

/// Reports the bytes done and the bytes in all to `progress` as it goes.
pub fn check(files: Arc<dyn FileSystem>, progress: &dyn Fn(u64, u64)) -> Result<Report, DiskError> {
    let directory = Arc::new(Directory::new(files));
    let mut report = Report::default();
    let Some(layout) = report.note(Layout::read_existing(&directory))? else { return Ok(report) };
    let _lock = directory.lock(LOCK_FILE)?.ok_or(DiskError::Locked)?;
    let outcome = check_files(&directory, layout, &mut report, progress);
    report.note(outcome)?;
    Ok(report)
}

fn check_files(
    directory: &Arc<Directory>,
    layout: Layout,
    report: &mut Report,
    progress: &dyn Fn(u64, u64),
) -> Result<(), DiskError> {
    let index = Index::open(directory, Access::Read, INDEX_CACHE_BYTES)?;
    let (saved, segments) = index.read(|index| Ok((index.progress()?.log, index.segments()?)))?;
    report.segments = segments.len();
    report.segment_bytes = segments.iter().map(|segment| segment.size).sum();
    let mut done = index.file_bytes()?;
    let total = done + report.segment_bytes;
    progress(0, total);
    index.verify()?;

    let log = Log::open_files(directory, layout, LOG.list(directory)?, false)?;
    let count = |mut records: Records, _| records.try_for_each(|record| record.map(|_| report.log_records += 1));
    let ending = replay::replay(&log, saved, count);
    let torn = report.note(ending)?.filter(|ending| ending.is_torn);
    report.torn_at = torn.map(|ending| log.describe(ending.last_frame.end));

    // Each segment maps to whether it is intact, and to how much of it the streams turn out to use.
    let mut found = BTreeMap::new();
    for segment in &segments {
        let whole = SegmentReader::new(directory).read_whole(segment.number, segment.size);
        found.insert(segment.number, (report.note(whole)?.is_some(), 0));
        done += segment.size;
        progress(done, total);
    }
    let mut streams = StreamCheck { directory, report, found };
    index.read_once(|index| index.each_stream(|name, record| streams.check(index, &name, &record)))?;
    streams.finish(&segments);
    Ok(())
}

struct StreamCheck<'a> {
    directory: &'a Directory,
    report: &'a mut Report,
    found: BTreeMap<u64, (bool, u64)>,
}

impl StreamCheck<'_> {
    /// Checks that every byte that the stream or its forks can read is in an intact run.
    fn check(&mut self, index: &Lookup, name: &Name, (config, state): &Record) -> Result<(), DiskError> {
        self.report.streams += 1;
        if let Some((source, end)) = config.source_name().zip(config.ancestors().last())
            && index.stream(source)?.is_none_or(|(source, _)| source.id != end.id)
        {
            self.report.add(format!("stream {name}: its source {source} is missing"));
        }
        let (mut intact, mut needed_to): (Vec<Range<Position>>, _) = (Vec::new(), config.own_start());
        intact.push(0..needed_to);
        // What nobody needs cannot be missed.
        for needed in state.needed() {
            intact.push(needed_to..needed.start);
            needed_to = needed_to.max(needed.end);
        }
        let mut reader = SegmentReader::new(self.directory);
        for run in index.runs(config.id, 0..Position::MAX)? {
            let Some((is_intact, used)) = self.found.get_mut(&run.segment) else {
                self.report.add(format!("stream {name}: {} is not in the index", SEGMENTS.path(run.segment)));
                continue;
            };
            *used += u64::from(run.size);
            if *is_intact || reader.read(&run).is_ok() {
                intact.push(run.range);
            }
        }
        intact.push(state.view.tail..Position::MAX);
        intact.sort_by_key(|range| range.start);
        let mut covered = 0;
        for range in intact.into_iter().filter(|range| !range.is_empty()) {
            if range.start > covered {
                let (from, to) = (config.offset(covered), config.offset(range.start));
                self.report.add(format!("stream {name}: the data from {from} to {to} cannot be read"));
            }
            covered = covered.max(range.end);
        }
        Ok(())
    }

    fn finish(self, segments: &[Segment]) {
        for segment in segments.iter().filter(|segment| self.found[&segment.number].1 != segment.live) {
            self.report.add(format!("index: its account of {} does not add up", SEGMENTS.path(segment.number)));
        }
    }
}
