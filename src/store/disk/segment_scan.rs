//! Reading what is live in a segment, as far as it can be read.

use super::error::DiskError;
use super::files::Directory;
use super::index::{Index, Segment};
use super::segment::{Run, SegmentReader};
use crate::store::chunk::Chunk;

#[derive(Default)]
pub struct SegmentScan {
    pub intact: Vec<(Run, Chunk)>,
    pub lost: Vec<Run>,
    /// Why the first of those cannot be read. Damage to dead runs does not count.
    pub cause: Option<DiskError>,
}

/// Fails only if the index does.
pub fn scan_segment(directory: &Directory, index: &Index, segment: &Segment) -> Result<SegmentScan, DiskError> {
    let mut reader = SegmentReader::new(directory);
    if let Ok(runs) = reader.read_whole(segment.number, segment.size) {
        let is_live = index.read(|index| index.live_runs(runs.iter().map(|(run, _)| run.clone())))?;
        let intact: Vec<_> =
            runs.into_iter().zip(is_live).filter_map(|(run, is_live)| is_live.then_some(run)).collect();
        if intact.iter().map(|(run, _)| u64::from(run.size)).sum::<u64>() == segment.live {
            return Ok(SegmentScan { intact, ..SegmentScan::default() });
        }
    }
    let mut scan = SegmentScan::default();
    for run in index.read(|index| index.runs_in(segment.number))? {
        match reader.read(&run) {
            Ok(chunk) => scan.intact.push((run, chunk)),
            Err(error) => {
                scan.cause.get_or_insert(error);
                scan.lost.push(run);
            }
        }
    }
    Ok(scan)
}
