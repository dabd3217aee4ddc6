//! The refusals of the subscription routes, and trying again when another node was faster.

use std::time::Duration;

use axum::http::StatusCode;

use crate::http::Problem;

pub fn invalid(message: impl std::fmt::Display) -> Problem {
    Problem::bad_request("INVALID_REQUEST", message)
}

pub fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "SUBSCRIPTION_NOT_FOUND", "there is no such subscription; PUT creates one")
}

pub fn conflict(code: &'static str, message: &str) -> Problem {
    Problem::new(StatusCode::CONFLICT, code, message)
}

pub fn fenced() -> Problem {
    conflict("FENCED", "that wake is over, or its lease has run out; stop, and wait for the next")
}

/// Whether another node has written the log first, so that the conditional append was refused.
pub fn is_lost_race(problem: &Problem) -> bool {
    problem.status() == StatusCode::PRECONDITION_FAILED
}

/// Counts the attempts at a transaction, which is retried when another node writes the same log first.
#[derive(Default)]
pub struct Attempts(u32);

impl Attempts {
    /// Returns `None`, after a random pause, if the caller should try again.
    pub async fn conclude<T>(&mut self, outcome: Result<T, Problem>) -> Option<Result<T, Problem>> {
        const MOST: u32 = 20;
        self.0 += 1;
        match outcome {
            Err(problem) if is_lost_race(&problem) && self.0 < MOST => {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..=u64::from(self.0) * 5))).await;
                None
            }
            Err(problem) if is_lost_race(&problem) => {
                Some(Err(Problem::unavailable("OVERLOADED", "other nodes keep changing the subscription; try again")))
            }
            outcome => Some(outcome),
        }
    }
}
