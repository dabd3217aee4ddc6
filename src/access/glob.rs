//! Globs over stream names.
//!
//! The glob crates either backtrack without bound, which a long name can exploit, or compile each pattern to
//! a regular expression, which is too heavy to do for every token.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::protocol::Name;

/// Runs of items, with a star between each and the next.
#[derive(Clone, Debug)]
struct Starred<T>(Vec<Vec<T>>);

impl<T> Starred<T> {
    /// Each run takes its earliest match. That leaves the most input for later runs, so no backtracking is needed.
    fn matches<U>(&self, text: &[U], fits: impl Fn(&T, &U) -> bool) -> bool {
        let is_run = |run: &[T], text: &[U]| {
            run.len() == text.len() && run.iter().zip(text).all(|(item, found)| fits(item, found))
        };
        let [first, middle @ .., last] = &self.0[..] else { return self.0.iter().any(|only| is_run(only, text)) };
        let after_first =
            text.split_at_checked(first.len()).filter(|(start, _)| is_run(first, start)).map(|(_, rest)| rest);
        let after_middle = middle.iter().filter(|run| !run.is_empty()).fold(after_first, |rest, run| {
            Some(&rest?[rest?.windows(run.len()).position(|window| is_run(run, window))? + run.len()..])
        });
        after_middle.is_some_and(|rest| is_run(last, &rest[rest.len().saturating_sub(last.len())..]))
    }
}

/// `*` stands for any text within a segment, and `**` for any segments. No other character is special.
/// The rest is percent-decoded, so `%2A` is a plain star. The glob that is None matches all.
#[derive(Clone, Debug)]
pub struct Glob(Option<Starred<Starred<u8>>>);

impl Glob {
    pub const UNIVERSAL: Self = Self(None);

    pub fn matches(&self, name: &Name) -> bool {
        let Some(Starred(runs)) = &self.0 else { return true };
        let segments = name.as_str().split('/').map(str::as_bytes);
        // Most names differ in their first segment, and those cost no allocation.
        let first = runs.first().and_then(|run| run.first()).zip(segments.clone().next());
        first.is_none_or(|(pattern, segment)| pattern.matches(segment, u8::eq))
            && self.matches_segments(&segments.collect::<Vec<_>>())
    }

    pub fn matches_segments(&self, segments: &[&[u8]]) -> bool {
        self.0.as_ref().is_none_or(|glob| glob.matches(segments, |pattern, segment| pattern.matches(segment, u8::eq)))
    }

    /// Whether this matches every name that a subscription's pattern does.
    pub fn covers(&self, pattern: &str) -> bool {
        let fits = |ours: &Starred<u8>, theirs: &&str| match *theirs {
            "**" => false,
            "*" => ours.0.iter().all(Vec::is_empty),
            literal => ours.matches(literal.as_bytes(), u8::eq),
        };
        self.0.as_ref().is_none_or(|glob| glob.matches(&pattern.split('/').collect::<Vec<_>>(), fits))
    }

    /// What every name that it matches starts with.
    pub fn literal_start(&self) -> String {
        let Some(Starred(runs)) = &self.0 else { return String::new() };
        let mut start = Vec::new();
        for Starred(parts) in runs.first().into_iter().flatten() {
            start.extend(parts.first().into_iter().flatten());
            if parts.len() > 1 {
                return String::from_utf8_lossy(&start).into();
            }
            start.push(b'/');
        }
        // Without `**`, the last literal segment ends the name.
        String::from_utf8_lossy(&start[..start.len().saturating_sub(usize::from(runs.len() == 1))]).into()
    }

    pub fn is_universal(&self) -> bool {
        self.0.is_none()
    }
}

impl FromStr for Glob {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "**" {
            return Ok(Self::UNIVERSAL);
        }
        let mut segments: Vec<&str> = text.split('/').collect();
        // What is below a name does not include that name.
        if segments.last() == Some(&"**") {
            segments.push("*");
        }
        let runs = segments.split(|&segment| segment == "**").map(|run| run.iter().copied().map(segment).collect());
        Ok(Self(Some(Starred(runs.collect::<Result<_, _>>()?))))
    }
}

fn segment(text: &str) -> Result<Starred<u8>, &'static str> {
    let literal = |part| match percent_decode_str(part).decode_utf8() {
        Ok(decoded) if decoded.contains('/') => Err("a glob may not hold an encoded slash"),
        Ok(decoded) => Ok(decoded.nfc().collect::<String>().into_bytes()),
        Err(_) => Err("a glob's escapes must spell UTF-8"),
    };
    match text {
        "" => Err("a glob matches names below the stream root, with no slash at either end, such as chat/**"),
        _ if text.contains("**") => Err("** must be a whole segment, as in chat/**"),
        _ => text.split('*').map(literal).collect::<Result<_, _>>().map(Starred),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries every way to fill the stars.
    fn backtrack<T, U>(
        pattern: &[T],
        text: &[U],
        is_star: &impl Fn(&T) -> bool,
        fits: &impl Fn(&T, &U) -> bool,
    ) -> bool {
        match (pattern, text) {
            ([star, rest @ ..], _) if is_star(star) => {
                (0..=text.len()).any(|skip| backtrack(rest, &text[skip..], is_star, fits))
            }
            ([item, rest @ ..], [found, more @ ..]) => fits(item, found) && backtrack(rest, more, is_star, fits),
            _ => pattern.is_empty() && text.is_empty(),
        }
    }

    #[test]
    fn it_agrees_with_a_matcher_that_backtracks() {
        let mut matched = 0;
        for seed in 0..20_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut pick =
                |from: &[&'static str]| (0..rng.u8(1..5)).map(|_| *rng.choice(from).unwrap()).collect::<Vec<_>>();
            let (mut glob, name) =
                (pick(&["**", "**", "*", "a", "a*", "*b", "a*a", "*ab*a*"]), pick(&["a", "b", "aa", "ab", "aaba"]));
            let outcome = glob.join("/").parse::<Glob>().unwrap().matches(&Name::new(&name.join("/")).unwrap());
            if glob.last() == Some(&"**") {
                glob.insert(glob.len() - 1, "*");
            }
            let fits = |part: &&str, segment: &&str| {
                backtrack(part.as_bytes(), segment.as_bytes(), &|&byte| byte == b'*', &u8::eq)
            };
            assert_eq!(outcome, backtrack(&glob, &name, &|&part| part == "**", &fits), "seed {seed}");
            matched += u32::from(outcome);
        }
        assert!(matched > 2000);
    }

    #[test]
    fn it_covers_a_pattern_only_if_it_matches_whatever_fills_the_stars() {
        let cases = [
            ("a/*", "a/*", true),
            ("a/**", "a/*/b/**/*", true),
            ("**/b", "a/**/b", true),
            ("a/b*", "a/bc", true),
            ("a/*", "a/**/*", false),
            ("a/b*", "a/*", false),
            ("a/**", "*/b", false),
            ("a/**", "a/**", false),
            ("a/%2A", "a/*", false),
        ];
        for (glob, pattern, expected) in cases {
            assert_eq!(glob.parse::<Glob>().unwrap().covers(pattern), expected, "{glob} {pattern}");
        }
    }

    #[test]
    fn a_long_name_cannot_make_it_try_for_ever() {
        let name = Name::new(&format!("{}/x", "-".repeat(1022))).unwrap();
        assert!(!"*-*-*-*-*-*-*-*-*".parse::<Glob>().unwrap().matches(&name));
    }
}
