//! Cursors, which give each round of live reads a URL of its own so that a cache cannot loop.

use super::{Position, Timestamp};

/// 2024-10-09T00:00:00Z.
const EPOCH: Timestamp = Timestamp(1_728_432_000_000);
const INTERVAL_MILLIS: u64 = 20_000;
/// An hour, in intervals.
const MAX_STEP: u64 = 180;

/// The largest cursor that a client may send. It can still advance without overflow.
pub const MAX: u64 = u64::MAX / 2;

/// The number of the interval that holds `now`.
pub fn current(now: Timestamp) -> u64 {
    EPOCH.millis_until(now) / INTERVAL_MILLIS
}

/// Brings a stream's live readers onto one cursor, so that a cache can collapse their requests.
///
/// A cursor must advance with every answer, so readers who joined at different times would differ for good
/// if their steps were random. Here the readers with the highest cursor take the smallest step, and the rest the largest.
#[derive(Debug, Default)]
pub struct Cursors {
    /// A round lasts until an answer reaches beyond this.
    position: Position,
    /// Where readers are led in this round.
    target: u64,
    /// The highest cursor of this round. Earlier ones are forgotten, so a wild one misleads only briefly.
    highest: u64,
}

impl Cursors {
    /// The cursor for a reader that sent `echoed` and goes on from `next`. It is always above `echoed`.
    pub fn advance(&mut self, echoed: Option<u64>, next: Position, now: Timestamp) -> u64 {
        if next > self.position {
            *self = Self { position: next, target: self.highest.saturating_add(1), highest: 0 };
        }
        let cursor = match echoed.filter(|&echoed| echoed >= current(now)) {
            Some(echoed) => {
                self.target.max(self.highest).clamp(echoed.saturating_add(1), echoed.saturating_add(MAX_STEP))
            }
            None => current(now),
        };
        self.highest = self.highest.max(cursor);
        cursor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp(EPOCH.0 + 1000 * INTERVAL_MILLIS);

    #[test]
    fn a_missing_or_old_cursor_becomes_the_current_interval() {
        let mut cursors = Cursors::default();
        assert_eq!([cursors.advance(None, 1, NOW), cursors.advance(Some(999), 2, NOW)], [1000; 2]);
    }

    #[test]
    fn readers_converge_in_steps_of_at_most_an_hour_even_after_a_wild_cursor() {
        for seed in 0..50 {
            let (mut rng, mut cursors) = (fastrand::Rng::with_seed(seed), Cursors::default());
            let mut readers: Vec<u64> = (0..20).map(|_| rng.u64(1000..10_000)).collect();
            assert_eq!(cursors.advance(Some(MAX), 0, NOW), MAX + 1);
            for position in 1..60 {
                rng.shuffle(&mut readers);
                for reader in &mut readers {
                    let echoed = std::mem::replace(reader, cursors.advance(Some(*reader), position, NOW));
                    assert!((1..=MAX_STEP).contains(&(*reader - echoed)));
                }
            }
            assert!(readers.iter().all(|&cursor| cursor == readers[0]), "seed {seed}");
        }
    }
}
