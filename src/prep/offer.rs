//! What a client asks for in `Accept-Events`.
//!
//! Real clients put a list in a parameter, which Structured Fields forbid, so this goes by separators alone.

use axum::http::request::Parts;
use axum::http::{HeaderName, Method};

pub const ACCEPT_EVENTS: HeaderName = HeaderName::from_static("accept-events");

/// A client of either fails on the other's answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// `PREP`, where notifications alone are a `multipart/digest`.
    First,
    /// `"prep"`, where they follow an empty first part.
    Later,
}

impl Dialect {
    pub fn name(self) -> &'static str {
        if self == Self::First { "PREP" } else { "\"prep\"" }
    }
}

pub struct Offer {
    pub dialect: Dialect,
    /// Whether `message/rfc822` will do.
    pub is_acceptable: bool,
    pub wants_delta: bool,
}

impl Offer {
    /// The one that the client prefers, if it asks for any that is known.
    pub fn of(request: &Parts) -> Option<Self> {
        if request.method != Method::GET || !request.headers.keys().any(|name| name == ACCEPT_EVENTS) {
            return None;
        }
        let lines = request.headers.get_all(ACCEPT_EVENTS).iter().filter_map(|line| line.to_str().ok());
        let offers =
            lines.flat_map(|line| split(line, ',')).filter_map(Self::weighed).filter(|(weight, _)| *weight > 0.0);
        let rank = |(weight, offer): &(f32, Self)| (offer.is_acceptable, *weight);
        offers.reduce(|best, next| if rank(&next) > rank(&best) { next } else { best }).map(|(_, offer)| offer)
    }

    fn weighed(member: &str) -> Option<(f32, Self)> {
        let mut parts = split(member, ';');
        let dialect = match parts.next()?.trim_matches('"') {
            "PREP" => Dialect::First,
            name if name.eq_ignore_ascii_case("prep") => Dialect::Later,
            _ => return None,
        };
        let (mut weight, mut offer) = (1.0, Self { dialect, is_acceptable: true, wants_delta: false });
        for parameter in parts {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            match key.trim_ascii().to_ascii_lowercase().as_str() {
                "q" => weight = value.trim_ascii().parse().ok()?,
                "delta" => offer.wants_delta = value != "?0",
                "accept" => {
                    let value = value.to_ascii_lowercase();
                    let mut words = value.split(|letter: char| " \t()\"\\,;=".contains(letter));
                    offer.is_acceptable =
                        words.clone().any(|word| ["message/rfc822", "message/*", "*/*"].contains(&word));
                    offer.wants_delta |= words.any(|word| word == "delta");
                }
                _ => {}
            }
        }
        Some((weight, offer))
    }
}

/// At the separators that are outside quotes and parentheses.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped, mut depth) = (false, false, 0_usize);
    let is_separator = move |letter: char| {
        match letter {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            '(' if !is_quoted => depth += 1,
            ')' if !is_quoted => depth = depth.saturating_sub(1),
            _ => return letter == separator && !is_quoted && depth == 0,
        }
        false
    };
    text.split(is_separator).map(str::trim_ascii)
}
