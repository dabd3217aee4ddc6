//! What a client asks for in `Accept-Events`.
//!
//! Real clients put a list in a parameter, which Structured Fields forbid, so this goes by separators alone.

use axum::http::request::Parts;
use axum::http::{HeaderName, Method};

pub const ACCEPT_EVENTS: HeaderName = HeaderName::from_static("accept-events");
const MAX_RANGES: usize = 32;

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
    /// The types in which it wants each change, if it wants any.
    pub delta: Option<Preferences>,
}

/// Media ranges, each with its weight. Without any, every type will do.
#[derive(Clone, Default)]
pub struct Preferences(Vec<MediaRange>);

#[derive(Clone)]
struct MediaRange {
    name: String,
    weight: f32,
    delta: Option<String>,
}

impl Preferences {
    /// Reads a list in parentheses or in quotes, or a single range.
    fn parse(value: &str) -> Self {
        let list = match value.strip_prefix('(').and_then(|list| list.strip_suffix(')')) {
            Some(list) => list.into(),
            None => unquoted(value),
        };
        // Spaces part the members of a list, except around a semicolon.
        let list = split(&list, &[';']).collect::<Vec<_>>().join(";");
        let range = |member: &str| {
            let member = unquoted(member);
            let mut parts = split(&member, &[';']);
            let mut range = MediaRange { name: unquoted(parts.next()?).to_ascii_lowercase(), weight: 1.0, delta: None };
            for (key, value) in parts.map(parameter) {
                match key.as_str() {
                    "q" => range.weight = value.parse().ok()?,
                    "delta" => range.delta = Some(value.into()),
                    _ => {}
                }
            }
            range.name.contains('/').then_some(range)
        };
        Self(split(&list, &[',', ' ', '\t']).take(MAX_RANGES).filter_map(range).collect())
    }

    /// The most specific range that covers a type.
    fn range_for(&self, essence: &str) -> Option<&MediaRange> {
        let family = format!("{}/*", essence.split('/').next()?);
        [essence, &family, "*/*"]
            .into_iter()
            .find_map(|name| self.0.iter().find(|it| it.name.eq_ignore_ascii_case(name)))
    }

    /// The choices that are not ruled out, the preferred ones first, and otherwise in their order. Those that the client has
    /// not named come last, since its preference is no demand.
    pub fn rank<T>(&self, choices: impl IntoIterator<Item = T>, essence: impl Fn(&T) -> &str) -> Vec<T> {
        let weight = |choice: &T| self.range_for(essence(choice)).map_or(f32::MIN_POSITIVE, |range| range.weight);
        let mut choices: Vec<T> = choices.into_iter().filter(|choice| weight(choice) > 0.0).collect();
        choices.sort_by(|left, right| weight(right).total_cmp(&weight(left)));
        choices
    }
}

fn parameter(text: &str) -> (String, &str) {
    let (key, value) = text.split_once('=').unwrap_or((text, ""));
    (key.trim_ascii().to_ascii_lowercase(), value.trim_ascii())
}

fn unquoted(text: &str) -> String {
    serde_json::from_str(text).unwrap_or_else(|_| text.into())
}

impl Offer {
    /// The one that the client prefers, if it asks for any that is known.
    pub fn of(request: &Parts) -> Option<Self> {
        if request.method != Method::GET || !request.headers.keys().any(|name| name == ACCEPT_EVENTS) {
            return None;
        }
        let lines = request.headers.get_all(ACCEPT_EVENTS).iter().filter_map(|line| line.to_str().ok());
        let offers =
            lines.flat_map(|line| split(line, &[','])).filter_map(Self::weighed).filter(|(weight, _)| *weight > 0.0);
        let rank = |(weight, offer): &(f32, Self)| (offer.is_acceptable, *weight);
        offers.reduce(|best, next| if rank(&next) > rank(&best) { next } else { best }).map(|(_, offer)| offer)
    }

    fn weighed(member: &str) -> Option<(f32, Self)> {
        let mut parts = split(member, &[';']);
        let dialect = match parts.next()?.trim_matches('"') {
            "PREP" => Dialect::First,
            name if name.eq_ignore_ascii_case("prep") => Dialect::Later,
            _ => return None,
        };
        let (mut weight, mut is_acceptable, mut delta) = (1.0, true, None);
        for (key, value) in parts.map(parameter) {
            match key.as_str() {
                "q" => weight = value.parse().ok()?,
                "delta" => delta = Some(value.to_owned()),
                "accept" => {
                    let accepted = Preferences::parse(value);
                    let range = accepted.range_for("message/rfc822").filter(|range| range.weight > 0.0);
                    (is_acceptable, delta) = (range.is_some(), range.and_then(|range| range.delta.clone()).or(delta));
                }
                _ => {}
            }
        }
        let delta = delta.filter(|delta| delta != "?0").map(|delta| Preferences::parse(&delta));
        Some((weight, Self { dialect, is_acceptable, delta }))
    }
}

/// At the separators that are outside quotes and parentheses.
fn split<'a>(text: &'a str, separators: &'static [char]) -> impl Iterator<Item = &'a str> {
    let (mut is_quoted, mut is_escaped, mut depth) = (false, false, 0_usize);
    let is_separator = move |letter: char| {
        match letter {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            '(' if !is_quoted => depth += 1,
            ')' if !is_quoted => depth = depth.saturating_sub(1),
            _ => return separators.contains(&letter) && !is_quoted && depth == 0,
        }
        false
    };
    text.split(is_separator).map(str::trim_ascii)
}
