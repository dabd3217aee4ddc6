//! The refusals of the subscription routes.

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
