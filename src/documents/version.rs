//! The names of versions: how they compare, and how the server makes one for a writer that gave none.

use std::cmp::Ordering;
use std::time::{SystemTime, UNIX_EPOCH};

pub type Version = Box<str>;

pub fn random_name() -> String {
    std::iter::repeat_with(|| fastrand::digit(36)).take(16).collect()
}

/// The peer in a version `PEER-N`.
pub fn author(version: &str) -> &str {
    version.rsplit_once('-').map_or(version, |(peer, _)| peer)
}

/// Decimal versions compare as numbers of any length, and beat all others.
pub fn aww_order(left: &str, right: &str) -> Ordering {
    match (decimal(left), decimal(right)) {
        (None, None) => left.encode_utf16().cmp(right.encode_utf16()),
        (left, right) => left.cmp(&right),
    }
}

/// A key that sorts as the number does.
fn decimal(version: &str) -> Option<(usize, &str, &str)> {
    let (whole, fraction) = version.split_once('.').unwrap_or((version, ""));
    let is_decimal = !whole.is_empty() && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let whole = whole.trim_start_matches('0');
    is_decimal.then(|| (whole.len(), whole, fraction.trim_end_matches('0')))
}

/// The time in milliseconds, as clients choose it, unless the current version is ahead of that.
pub fn winning_version(current: Option<&str>) -> Version {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis().to_string();
    let Some((_, whole, _)) = current.filter(|current| aww_order(&now, current).is_le()).and_then(decimal) else {
        return now.into();
    };
    let kept = whole.trim_end_matches('9');
    let (before, digit) = kept.split_at(kept.len().saturating_sub(1));
    format!("{before}{}{}", digit.parse::<u8>().unwrap_or(0) + 1, "0".repeat(whole.len() - kept.len())).into()
}
