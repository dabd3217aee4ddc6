//! Verifying a whole data directory, without changing it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::protocol::{Life, Name, Offset, Position, StreamId};
use crate::store::disk::error::DiskError;
use crate::store::disk::files::{Directory, FileSystem};
use crate::store::disk::format::{Format, LOCK_FILE, LOG, Layout, SEGMENTS, StoredStream};
use crate::store::disk::index::{Access, Counter, Index, Lookup, Segment};
use crate::store::disk::segment::SegmentReader;
use crate::store::disk::segment_scan::scan_segment;
use crate::store::disk::transfer::BucketFile;
use crate::store::disk::wal::{Log, Records, replay};

const INDEX_CACHE_BYTES: usize = 64 << 20;

#[derive(Debug, Default)]
pub struct Report {
    /// As of the last checkpoint.
    pub streams: u64,
    pub segments: usize,
    pub segment_bytes: u64,
    /// How many of those segments were not read, since they are only in a bucket.
    pub skipped_segments: usize,
    /// Changes that follow the last checkpoint.
    pub log_records: u64,
    /// What the next start will cut off the log, which is normal after a crash.
    pub tear: Option<String>,
    pub problems: u64,
}

/// Gets a segment from a bucket. It gives `None` for one that a running server has replaced since the check began.
pub type Fetch<'a> = &'a mut dyn FnMut(Segment) -> Result<Option<Bytes>, DiskError>;

struct Check<'a> {
    report: Report,
    on_problem: &'a mut dyn FnMut(String),
    fetch: Option<Fetch<'a>>,
    /// The segments that are listed, and the location of each run that cannot be read.
    segments: BTreeSet<u64>,
    unreadable: BTreeSet<(u64, u32)>,
    /// What is missing of the bytes that each stream wrote itself.
    lost: BTreeMap<StreamId, Vec<Range<Position>>>,
}

/// Reports each problem as it is found, and the bytes done and the bytes in all to `on_step`. With `fetch`, the
/// directory is one that has been restored for the check, and each segment is put there while it is read.
pub fn check<'a>(
    files: Arc<dyn FileSystem>,
    fetch: Option<Fetch<'a>>,
    on_step: &dyn Fn(u64, u64),
    on_problem: &'a mut dyn FnMut(String),
) -> Result<Report, DiskError> {
    let directory = Arc::new(Directory::new(files));
    let mut check = Check {
        report: Report::default(),
        on_problem,
        fetch,
        segments: BTreeSet::new(),
        unreadable: BTreeSet::new(),
        lost: BTreeMap::new(),
    };
    if let Some(Format { layout, .. }) = check.note(Format::read_existing(&directory))? {
        // Whoever has restored a directory for the check holds its lock.
        let _lock = check.fetch.is_none().then(|| directory.lock(LOCK_FILE)?.ok_or(DiskError::Locked)).transpose()?;
        let outcome = check.files(&directory, layout, on_step);
        check.note(outcome)?;
    }
    Ok(check.report)
}

impl Check<'_> {
    fn add(&mut self, problem: String) {
        self.report.problems += 1;
        (self.on_problem)(problem);
    }

    /// Notes what is wrong with a file, and carries on. Any other error ends the check.
    fn note<T>(&mut self, outcome: Result<T, DiskError>) -> Result<Option<T>, DiskError> {
        match outcome {
            Err(DiskError::Damaged { file, cause } | DiskError::Io { file, cause }) => {
                self.add(format!("{file}: {cause}"));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn files(
        &mut self,
        directory: &Arc<Directory>,
        layout: Layout,
        on_step: &dyn Fn(u64, u64),
    ) -> Result<(), DiskError> {
        let index = Index::open(directory, Access::Read, INDEX_CACHE_BYTES)?;
        let (saved, segments) = index.read(|index| Ok((index.last_checkpoint()?.log, index.segments()?)))?;
        self.report.segments = segments.len();
        self.report.segment_bytes = segments.iter().map(|segment| segment.size).sum();
        let mut done = index.file_bytes()?;
        let total = done + self.report.segment_bytes;
        on_step(0, total);
        index.verify()?;

        let log = Log::open_files(directory, layout, LOG.list(directory)?, false)?;
        let (mut early_runs, mut reader) = (Vec::new(), SegmentReader::new(directory));
        let count = |mut records: Records, _| {
            records.try_for_each(|record| {
                early_runs.extend(record?.early_runs);
                self.report.log_records += 1;
                Ok(())
            })
        };
        let tear = replay(&log, saved, count).and_then(|ending| ending.tear(&log));
        self.report.tear = self.note(tear)?.flatten();
        for runs in early_runs.chunk_by(|one, next| one.segment == next.segment) {
            self.note(runs.iter().try_for_each(|run| reader.read(run).map(drop)))?;
        }

        let has_bucket = self.note(BucketFile::read(directory))?.is_none_or(|file| file.is_some());
        let on_disk = SEGMENTS.list(directory)?;
        for segment in &segments {
            self.segments.insert(segment.number);
            if !has_bucket || on_disk.binary_search(&segment.number).is_ok() {
                self.segment(directory, &index, segment)?;
            } else {
                self.segment_in_bucket(directory, &index, segment)?;
            }
            done += segment.size;
            on_step(done, total);
        }
        index.read_once(|index| index.each_stream(|name, stream| self.find_losses(index, &name, &stream)))?;
        if !self.lost.is_empty() {
            index.read_once(|index| {
                let last_restore = StreamId(index.counter(Counter::LastRestore)?);
                index.each_stream(|name, stream| {
                    stream.1.load_offset_ids(&stream.0, last_restore);
                    self.list_losses(&name, &stream);
                    Ok(())
                })
            })?;
        }
        Ok(())
    }

    fn segment(&mut self, directory: &Directory, index: &Index, segment: &Segment) -> Result<(), DiskError> {
        let scan = scan_segment(directory, index, segment)?;
        self.note(scan.cause.map_or(Ok(()), Err))?;
        let runs = scan.intact.iter().map(|(run, _)| run).chain(&scan.lost);
        if runs.map(|run| u64::from(run.size)).sum::<u64>() != segment.live {
            self.add(format!("index: its account of {} does not add up", SEGMENTS.path(segment.number)));
        }
        self.unreadable.extend(scan.lost.iter().map(|run| (run.segment, run.offset)));
        Ok(())
    }

    fn segment_in_bucket(&mut self, directory: &Directory, index: &Index, segment: &Segment) -> Result<(), DiskError> {
        let path = SEGMENTS.path(segment.number);
        match self.fetch.as_mut().map_or(Ok(None), |fetch| fetch(*segment)) {
            Ok(None) => self.report.skipped_segments += 1,
            Ok(Some(contents)) => {
                directory.create(&path)?.write(0, &contents)?;
                self.segment(directory, index, segment)?;
                directory.remove(&path)?;
            }
            // It is missing here too, which the scan reports, with the runs that it had.
            Err(DiskError::Damaged { .. }) => self.segment(directory, index, segment)?,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Notes the gaps between a stream's intact runs. Trims make some too, which no reader misses.
    fn find_losses(&mut self, index: &Lookup, name: &Name, (config, state): &StoredStream) -> Result<(), DiskError> {
        self.report.streams += 1;
        if let Some((source, end)) = config.source_name().zip(config.ancestors().last())
            && index.stream_summary(source)?.is_none_or(|(source, _)| source.id != end.id)
        {
            self.add(format!("stream {name}: its source {source} is missing"));
        }
        let mut runs = index.runs(config.id, 0..Position::MAX, usize::MAX)?;
        runs.retain(|run| {
            self.segments.contains(&run.segment) && !self.unreadable.contains(&(run.segment, run.offset))
        });
        let mut covered = config.own_start();
        for range in runs.into_iter().map(|run| run.range).chain(std::iter::once(state.view.tail..Position::MAX)) {
            if range.start > covered {
                self.lost.entry(config.id).or_default().push(covered..range.start);
            }
            covered = covered.max(range.end);
        }
        Ok(())
    }

    /// Names what a reader of this stream would miss, whichever of its ancestors wrote that.
    fn list_losses(&mut self, name: &Name, (config, state): &StoredStream) {
        let is_served = state.view.life == Life::Live && !state.is_being_imported();
        let own_end = Offset { id: config.id, position: state.view.tail };
        for end in config.ancestors().iter().chain([&own_end]).filter(|_| is_served) {
            for lost in self.lost.get(&end.id).cloned().unwrap_or_default() {
                let (from, to) = (lost.start.max(state.view.earliest), lost.end.min(end.position));
                if from < to {
                    self.add(format!(
                        "stream {name}: the data from {} to {} cannot be read",
                        config.offset(from),
                        config.offset(to)
                    ));
                }
            }
        }
    }
}
