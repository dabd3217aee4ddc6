//! Offsets: `<16 digits>_<16 digits>`, the id of the stream that wrote the bytes and a position.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Timestamp;

pub(super) const DIGITS: usize = 16;

/// A count of stored bytes from the start of a stream.
pub type Position = u64;

/// Names one incarnation of a stream. A later stream always has a greater id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId(pub u64);

impl StreamId {
    /// The least id of a stream that is created at `time`.
    pub fn at(time: Timestamp) -> Self {
        Self(time.0.saturating_mul(1000))
    }

    /// The latest time that the clock had shown when this id was given.
    pub fn time(self) -> Timestamp {
        Timestamp(self.0 / 1000)
    }

    /// Follows the clock in microseconds, so that ids also grow across restarts of the memory store.
    pub fn next(self, now: Timestamp) -> Self {
        Self(self.0.saturating_add(1)).max(Self::at(now))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offset {
    pub id: StreamId,
    pub position: Position,
}

impl Offset {
    /// Spells the offset without the formatting machinery, since every response carries one.
    pub fn to_ascii(self) -> [u8; 2 * DIGITS + 1] {
        let (mut text, mut buffer) = ([b'0'; 2 * DIGITS + 1], itoa::Buffer::new());
        text[DIGITS] = b'_';
        for (number, end) in [(self.id.0, DIGITS), (self.position, 2 * DIGITS + 1)] {
            let digits = buffer.format(number % 10_u64.pow(DIGITS as u32)).as_bytes();
            text[end - digits.len()..end].copy_from_slice(digits);
        }
        text
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.to_ascii()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_grow_when_the_clock_goes_back() {
        let first = StreamId::default().next(Timestamp(5000));
        assert!(first.next(Timestamp(1000)) > first);
    }
}
