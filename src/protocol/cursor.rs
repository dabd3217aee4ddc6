//! Cursors, which give each round of live reads a URL of its own so that a cache cannot loop.

use super::{Offset, Timestamp};

/// 2024-10-09T00:00:00Z.
const EPOCH: Timestamp = Timestamp(1_728_432_000_000);
const INTERVAL_MILLIS: u64 = 20_000;
/// An hour, in intervals.
const MAX_JITTER: u64 = 180;

/// The largest cursor that a client may send. It leaves room to advance.
pub const MAX: u64 = u64::MAX / 2;

/// The number of the interval that holds `now`.
pub fn current(now: Timestamp) -> u64 {
    EPOCH.millis_until(now) / INTERVAL_MILLIS
}

/// The cursor for a reader that sent `echoed` and goes on from `next`. It is always above `echoed`.
///
/// The jitter is drawn from the offset rather than per request. Readers whose cursors differ then land
/// on the same one, and a CDN can collapse them again, where independent draws would keep them apart.
pub fn advance(echoed: Option<u64>, next: Offset, now: Timestamp) -> u64 {
    let current = current(now);
    let Some(echoed) = echoed.filter(|&echoed| echoed >= current) else { return current };
    let phase = fastrand::Rng::with_seed(next.id.0 ^ next.position).u64(..MAX_JITTER);
    echoed.saturating_add(MAX_JITTER - (echoed % MAX_JITTER + phase) % MAX_JITTER)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::StreamId;

    const NOW: Timestamp = Timestamp(EPOCH.0 + 1000 * INTERVAL_MILLIS);

    fn offset(position: u64) -> Offset {
        Offset { id: StreamId(1), position }
    }

    #[test]
    fn a_missing_or_old_cursor_becomes_the_current_interval() {
        assert_eq!(advance(None, offset(0), NOW), 1000);
        assert_eq!(advance(Some(999), offset(0), NOW), 1000);
    }

    #[test]
    fn a_current_cursor_advances_by_at_most_an_hour() {
        for echoed in (1000..1500).chain([MAX]) {
            let jitter = advance(Some(echoed), offset(echoed % 7), NOW) - echoed;
            assert!((1..=MAX_JITTER).contains(&jitter));
        }
    }

    #[test]
    fn readers_with_different_cursors_converge() {
        let mut cursors: Vec<u64> = (1000..1100).collect();
        for position in 0..200 {
            cursors = cursors.iter().map(|&cursor| advance(Some(cursor), offset(position), NOW)).collect();
            cursors.dedup();
        }
        assert!(cursors.len() <= 2, "{cursors:?}");
    }
}
