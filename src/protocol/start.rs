//! Where a request asks to start in a stream.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::offset::DIGITS;
use super::{Offset, Refusal, StreamId};

/// A point in a stream, as a request names it.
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
}
