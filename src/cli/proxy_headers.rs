//! The values of `--proxy-header`: `PATTERN NAME: VALUE`, where the value may hold `{env:NAME}` and `{file:PATH}`.
//!
//! They are parsed after the other flags, and no error quotes them, since they may hold a key.

use std::path::Path;

use bytes::Bytes;

use super::secrets;
use crate::proxy::AttachedHeader;

const FORM: &str =
    "write PATTERN NAME: VALUE, such as 'https://api.example.com/** Authorization: Bearer {env:API_KEY}'";

pub fn resolve(given: &[String]) -> Result<Vec<AttachedHeader>, String> {
    let rules = given.iter().flat_map(|list| list.lines()).flat_map(split_list).filter(|rule| !rule.trim().is_empty());
    let numbered =
        |(index, rule)| parse(rule).map_err(|cause| format!("cannot use --proxy-header number {}: {cause}", index + 1));
    rules.enumerate().map(numbered).collect()
}

/// A header's value may hold commas, so a comma separates two rules only if a pattern follows it.
fn split_list(list: &str) -> Vec<&str> {
    let is_pattern = |text: &str| ["http://", "https://"].iter().any(|scheme| text.trim_start().starts_with(scheme));
    let commas = list.match_indices(',').map(|(at, _)| at).filter(|&at| is_pattern(&list[at + 1..]));
    let mut start = 0;
    commas.chain([list.len()]).map(|end| &list[std::mem::replace(&mut start, end + 1)..end]).collect()
}

fn parse(rule: &str) -> Result<AttachedHeader, String> {
    let (pattern, header) = rule.trim().split_once(' ').ok_or(FORM)?;
    let (name, template) = header.split_once(':').filter(|(_, value)| !value.is_empty()).ok_or(FORM)?;
    let (mut rest, mut value, mut secrets) = (template.trim(), String::new(), Vec::new());
    while let Some(start) = ["{env:", "{file:"].iter().filter_map(|opening| rest.find(opening)).min() {
        let (reference, after) = rest[start + 1..].split_once('}').ok_or("a { is not closed")?;
        let secret = look_up(reference)?;
        value.extend([&rest[..start], &secret]);
        secrets.push(Bytes::from(secret));
        rest = after;
    }
    Ok(AttachedHeader::new(pattern, name.trim(), &(value + rest), secrets)?)
}

fn look_up(reference: &str) -> Result<String, String> {
    let (source, text) = match reference.split_once(':').unwrap_or_default() {
        ("env", name) => ("its variable", std::env::var(name).map_err(|_| "its variable is not set, or is not UTF-8")?),
        (_, path) => ("its file", secrets::read(Path::new(path)).map_err(|cause| format!("its file {cause}"))?),
    };
    secrets::tidy(source, &text)
}
