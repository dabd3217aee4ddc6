//! Offsets: `<16 digits>_<16 digits>`, the id of the stream that wrote the bytes and a position.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Refusal, Timestamp};

const DIGITS: usize = 16;

/// A count of stored bytes from the start of a stream.
pub type Position = u64;

/// Names one incarnation of a stream. A later stream always has a greater id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId(pub u64);

impl StreamId {
    /// Follows the clock in microseconds, so that ids also grow across restarts of the memory store.
    pub fn next(self, now: Timestamp) -> Self {
        Self(self.0.saturating_add(1).max(now.0.saturating_mul(1000)))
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
        let mut text = [b'_'; 2 * DIGITS + 1];
        for (mut number, start) in [(self.id.0, 0), (self.position, DIGITS + 1)] {
            for digit in text[start..start + DIGITS].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
        text
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.to_ascii()))
    }
}

/// A place in a stream, as a request names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Start {
    /// `-1`, or all zeros: the earliest data that is kept.
    Earliest,
    /// `now`: the tail.
    Now,
    At(Offset),
}

impl FromStr for Start {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let number = |digits: &str| {
            let well_formed = digits.len() == DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit());
            digits.parse().ok().filter(|_| well_formed)
        };
        match text {
            "-1" => Ok(Self::Earliest),
            "now" => Ok(Self::Now),
            _ => match text.split_once('_').and_then(|(id, position)| number(id).zip(number(position))) {
                Some((0, 0)) => Ok(Self::Earliest),
                Some((id, position)) => Ok(Self::At(Offset { id: StreamId(id), position })),
                None => Err(Refusal::InvalidOffset("an offset is -1, now, or a Stream-Next-Offset value")),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_round_trip_and_sort_as_text() {
        let offsets = [(7, 9), (7, 10), (8, 0), (9_999_999_999_999_999, 9_999_999_999_999_999)]
            .map(|(id, position)| Offset { id: StreamId(id), position });
        for offset in offsets {
            assert_eq!(offset.to_string().parse(), Ok(Start::At(offset)));
        }
        assert!(offsets.map(|offset| offset.to_string()).is_sorted());
    }

    #[test]
    fn near_misses_are_not_offsets() {
        for text in ["", "0", "1_2", "NOW", "+000000000000001_0000000000000001", "0000000000000001_"] {
            assert!(text.parse::<Start>().is_err(), "{text}");
        }
    }

    #[test]
    fn ids_grow_when_the_clock_goes_back() {
        let first = StreamId::default().next(Timestamp(5000));
        assert!(first.next(Timestamp(1000)) > first);
    }
}
