//! Comparing values as a JSON Patch's `test` does. Numbers keep their digits here, but `1.0` must equal `1`.

use serde_json::{Number, Value};

pub fn are_equal(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Number(left), Value::Number(right)) => {
            left == right || normalised(left).is_some_and(|left| Some(left) == normalised(right))
        }
        (Value::Array(left), Value::Array(right)) => {
            left.len() == right.len() && left.iter().zip(right).all(|(left, right)| are_equal(left, right))
        }
        (Value::Object(left), Value::Object(right)) => {
            left.len() == right.len()
                && left.iter().all(|(key, left)| right.get(key).is_some_and(|right| are_equal(left, right)))
        }
        _ => left == right,
    }
}

/// Whether it is below zero, its significant digits, and the power of ten of the last. A float would round long numbers.
fn normalised(number: &Number) -> Option<(bool, String, i64)> {
    let (digits, exponent) = number.as_str().split_once(['e', 'E']).unwrap_or((number.as_str(), "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let all = format!("{whole}{fraction}");
    let significant = all.trim_end_matches('0');
    let shift = (all.len() - significant.len()) as i64 - fraction.len() as i64;
    match significant.trim_start_matches(['-', '0']) {
        "" => Some(Default::default()),
        digits => Some((whole.starts_with('-'), digits.into(), exponent.parse::<i64>().ok()?.checked_add(shift)?)),
    }
}
