//! Reading what is live in a segment, as far as it can be read.

use super::DiskError;
use super::directory::Directory;
use super::index::Index;
use super::segment::{Run, SegmentReader};
use super::tables::Segment;
use crate::store::chunk::Chunk;

#[derive(Default)]
pub struct Survey {
    pub intact: Vec<(Run, Chunk)>,
    pub lost: Vec<Run>,
    /// Why the first of those cannot be read. Damage to dead runs does not count.
    pub cause: Option<DiskError>,
}

/// Fails only if the index does.
pub fn survey(directory: &Directory, index: &Index, segment: &Segment) -> Result<Survey, DiskError> {
    let mut reader = SegmentReader::new(directory);
    if let Ok(runs) = reader.read_whole(segment.number, segment.size) {
        let is_live = index.read(|index| index.live_runs(runs.iter().map(|(run, _)| run.clone())))?;
        let intact: Vec<_> =
            runs.into_iter().zip(is_live).filter_map(|(run, is_live)| is_live.then_some(run)).collect();
        if intact.iter().map(|(run, _)| u64::from(run.size)).sum::<u64>() == segment.live {
            return Ok(Survey { intact, ..Survey::default() });
        }
    }
    let mut survey = Survey::default();
    for run in index.read(|index| index.runs_in(segment.number))? {
        match reader.read(&run) {
            Ok(chunk) => survey.intact.push((run, chunk)),
            Err(error) => {
                survey.cause.get_or_insert(error);
                survey.lost.push(run);
            }
        }
    }
    Ok(survey)
}
