//! Idempotent producers: fencing by epoch, and exactly-once by sequence number.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::table::Table;
use super::{Moment, Refusal, Timestamp};

/// How long a producer must have been silent before a new one may replace it in a full stream.
const FORGETTABLE_AFTER_SECONDS: u64 = 7 * 24 * 3600;

/// Who sent an append, and its number in that sender's sequence.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Producer {
    pub id: Box<[u8]>,
    pub epoch: u64,
    pub seq: u64,
}

/// How far a producer has come: its last accepted append, and when that was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    epoch: u64,
    seq: u64,
    at: Timestamp,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    New,
    Duplicate { highest_seq: u64 },
}

/// The last accepted append of each of a stream's producers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Producers(pub Table<Box<[u8]>, Progress>);

impl Producers {
    pub fn judge(&self, producer: &Producer) -> Result<Verdict, Refusal> {
        let &Producer { epoch, seq, .. } = producer;
        let expect = |expected: u64| {
            if seq == expected { Ok(Verdict::New) } else { Err(Refusal::SequenceGap { expected, received: seq }) }
        };
        let Some(known) = self.0.get(&producer.id) else { return expect(0) };
        match epoch.cmp(&known.epoch) {
            Ordering::Less => Err(Refusal::StaleEpoch { current: known.epoch }),
            Ordering::Greater if seq == 0 => Ok(Verdict::New),
            Ordering::Greater => Err(Refusal::EpochMustStartAtZero { received: seq }),
            Ordering::Equal if seq <= known.seq => Ok(Verdict::Duplicate { highest_seq: known.seq }),
            Ordering::Equal => expect(known.seq + 1),
        }
    }

    /// The producer to forget so that `producer` fits under `limit`, if one must go.
    pub fn displaced_by(
        &self,
        producer: &Producer,
        limit: usize,
        moment: Moment,
    ) -> Result<Option<Box<[u8]>>, Refusal> {
        if self.0.len() < limit || self.0.contains_key(&producer.id) {
            return Ok(None);
        }
        match self.0.iter().map(|(id, progress)| (moment.corrected(progress.at), id)).min_by_key(|(at, _)| *at) {
            Some((at, id)) if at.plus_seconds(FORGETTABLE_AFTER_SECONDS) <= moment.now => Ok(Some(id.clone())),
            _ => Err(Refusal::TooManyProducers { limit }),
        }
    }

    pub fn record(&mut self, producer: &Producer, at: Timestamp) {
        let progress = Progress { epoch: producer.epoch, seq: producer.seq, at };
        match self.0.get_mut(&producer.id) {
            Some(known) => *known = progress,
            None => drop(self.0.insert(producer.id.clone(), progress)),
        }
    }

    pub fn forget(&mut self, id: &[u8]) {
        self.0.remove(id);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn producer(id: &str) -> Producer {
        Producer { id: id.as_bytes().into(), epoch: 0, seq: 0 }
    }

    #[test]
    fn a_full_stream_forgets_only_a_producer_silent_for_a_week() {
        let mut producers = Producers::default();
        producers.record(&producer("old"), Timestamp(0));
        producers.record(&producer("recent"), Timestamp(5));
        let week = Timestamp(0).plus_seconds(FORGETTABLE_AFTER_SECONDS);
        let [week, too_soon] = [week, Timestamp(week.0 - 1)].map(|now| Moment { now, ..Moment::default() });
        assert_eq!(producers.displaced_by(&producer("recent"), 2, too_soon), Ok(None));
        assert_eq!(producers.displaced_by(&producer("new"), 2, too_soon), Err(Refusal::TooManyProducers { limit: 2 }));
        assert_eq!(producers.displaced_by(&producer("new"), 2, week), Ok(Some(producer("old").id)));
    }
}
