//! Times in requests.

use crate::protocol::Timestamp;

/// Any time that jiff can read, which is RFC 3339 and some of ISO 8601. It is rounded down to a millisecond.
pub fn lenient(text: &str) -> Option<Timestamp> {
    // jiff's range ends a day before the time that many use for "never".
    let is_at_the_end =
        || text.strip_prefix("9999").is_some_and(|rest| format!("9998{rest}").parse::<jiff::Timestamp>().is_ok());
    let latest = || is_at_the_end().then(|| jiff::Timestamp::MAX - jiff::SignedDuration::from_secs(1));
    Some(Timestamp(text.parse().ok().or_else(latest)?.as_millisecond().try_into().unwrap_or(0)))
}

/// An RFC 3339 time in a query, where a plus that was not encoded has become a space. The seconds may be left out, or
/// have any number of digits. Commit times are whole milliseconds, so it is rounded up, which keeps its order with them.
pub fn in_query(text: &str) -> Option<Timestamp> {
    let (date, clock) = text.trim_ascii().split_once(['T', 't', ' '])?;
    let (clock, zone) = clock.split_at(clock.find(['Z', 'z', '+', '-', ' '])?);
    let (clock, fraction) = clock.split_once('.').map_or((clock, None), |(whole, digits)| (whole, Some(digits)));
    let zone = zone.replace(' ', "+");
    let has_shape = |text: &str, shape: &str| {
        text.len() == shape.len()
            && text.bytes().zip(shape.bytes()).all(|(byte, wanted)| match wanted {
                b'0' => byte.is_ascii_digit(),
                _ => byte.eq_ignore_ascii_case(&wanted),
            })
    };
    let is_well_formed = has_shape(date, "0000-00-00")
        && (has_shape(clock, "00:00:00") || (has_shape(clock, "00:00") && fraction.is_none()))
        && fraction.is_none_or(|digits| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        && ["Z", "+00:00", "-00:00"].iter().any(|shape| has_shape(&zone, shape));
    let whole = lenient(&format!("{date}T{clock}{zone}")).filter(|_| is_well_formed)?;
    let digits = format!("{:0<3}", fraction.unwrap_or_default());
    let (millis, finer) = digits.split_at(3);
    Some(Timestamp(whole.0 + millis.parse::<u64>().ok()? + u64::from(finer.bytes().any(|digit| digit != b'0'))))
}
