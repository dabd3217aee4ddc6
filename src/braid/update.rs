//! The body of a write: a snapshot, one patch, or `Patches: N`.

use axum::http::{HeaderMap, header};
use bytes::Bytes;

use super::fields::{self, PATCHES, REPR_TYPE, is_json_patch, is_merge_patch, is_type};
use crate::documents::{Edit, Error, JSON_PATCH, MERGE_PATCH, PATCHES_TYPE, Patch};
use crate::http::{Problem, offload, parse, request};
use crate::protocol::ContentType;
use crate::store::Store;

const MAX_PATCHES: u64 = 10_000;
const MAX_PATCH_HEADERS: usize = 32;
const MAX_RANGE_BYTES: usize = 8 << 10;

pub async fn parse(store: &Store, sent: &HeaderMap, body: Bytes) -> Result<Edit, Problem> {
    let range = fields::range(sent)?;
    Ok(match (patch_count(sent)?, range) {
        (Some(_), Some(_)) => {
            return Err(Problem::header(&PATCHES, "cannot go with Content-Range; give each patch its own"));
        }
        (Some(count), None) => Edit::Patches(offload(store, body.len(), move || split(count, body)).await??),
        (None, None) if is_merge_patch(sent) => Edit::MergePatch(body),
        (None, None) if !is_json_patch(sent) => Edit::Snapshot(body),
        (None, range) => Edit::Patches(vec![Patch { range: range.map(Bytes::copy_from_slice), content: body }]),
    })
}

/// The bytes that it takes to parse or to copy an edit. Unlike [`Edit::len`], this counts the ranges of its patches.
pub fn size_of_edit(edit: &Edit) -> usize {
    if let Edit::Patches(patches) = edit { size_of_patches(patches) } else { edit.len() }
}

pub fn size_of_patches(patches: &[Patch]) -> usize {
    patches
        .iter()
        .map(|patch| size_of::<Patch>() + patch.range.as_ref().map_or(0, Bytes::len) + patch.content.len())
        .sum()
}

/// The type of the resource, as against that of a patch.
pub fn resource_type(sent: &HeaderMap) -> Result<Option<ContentType>, Problem> {
    if let Some(named) = parse::single(sent, &REPR_TYPE)? {
        return Ok(Some(ContentType::new(parse::text(&REPR_TYPE, named)?)?));
    }
    let is_of_patches = |named: &ContentType| {
        [JSON_PATCH, MERGE_PATCH, PATCHES_TYPE].iter().any(|of| is_type(named.as_str().as_bytes(), of))
    };
    Ok(request::content_type(sent)?.filter(|named| !is_of_patches(named)))
}

fn patch_count(sent: &HeaderMap) -> Result<Option<u64>, Problem> {
    let count = parse::number(sent, &PATCHES)?;
    match sent.get(header::CONTENT_TYPE).filter(|named| count.is_none() && is_type(named.as_bytes(), PATCHES_TYPE)) {
        Some(_) => Err(Problem::header(&PATCHES, format!("is missing, yet the body is {PATCHES_TYPE}"))),
        None => Ok(count),
    }
}

fn split(count: u64, mut rest: Bytes) -> Result<Vec<Patch>, Error> {
    if count > MAX_PATCHES {
        return Err(Error::Malformed(format!("an update may have {MAX_PATCHES} patches")));
    }
    let take =
        |number| take_patch(&mut rest).map_err(|cause| Error::Malformed(format!("patch {number} of {count}: {cause}")));
    let patches = (1..=count).map(take).collect::<Result<_, _>>()?;
    let surplus = || Error::Malformed(format!("more follows the {count} patches; check their number and lengths"));
    if rest.trim_ascii().is_empty() { Ok(patches) } else { Err(surplus()) }
}

fn take_patch(rest: &mut Bytes) -> Result<Patch, String> {
    *rest = rest.slice(rest.iter().take_while(|byte| b"\r\n".contains(byte)).count()..);
    let mut fields = [httparse::EMPTY_HEADER; MAX_PATCH_HEADERS];
    let (head_len, fields) = match httparse::parse_headers(rest, &mut fields) {
        Ok(httparse::Status::Complete(head)) => head,
        Ok(httparse::Status::Partial) => return Err("the body ends before its headers do".into()),
        Err(error) => return Err(format!("its headers are malformed: {error}")),
    };
    let field = |name: &str| {
        let mut values = fields.iter().filter(|field| field.name.eq_ignore_ascii_case(name)).map(|field| field.value);
        let first = values.next();
        if values.all(|value| Some(value) == first) {
            Ok(first)
        } else {
            Err(format!("it has several values of {name}"))
        }
    };
    let digits = field("Content-Length")?.filter(|digits| digits.iter().all(u8::is_ascii_digit));
    let len: Option<usize> = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    let len = len.ok_or("it needs a Content-Length, which is a whole number")?;
    let range = field("Content-Range")?.map(Bytes::copy_from_slice);
    match &range {
        Some(range) if range.len() > MAX_RANGE_BYTES => return Err("its Content-Range is over 8 KiB".into()),
        None if !field("Content-Type")?.is_some_and(|named| is_type(named, JSON_PATCH)) => {
            return Err(format!("it needs a Content-Range, or the Content-Type {JSON_PATCH}"));
        }
        _ => {}
    }
    if len > rest.len() - head_len {
        return Err(format!("its Content-Length is {len}, but only {} bytes follow", rest.len() - head_len));
    }
    Ok(Patch { range, content: rest.split_to(head_len + len).split_off(head_len) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_updates_are_refused_or_else_survive_being_joined_again() {
        let ranges = ["json .a[\"b\"][1:-0]", "json /a/1-3", "bytes 1-2/9", "lines -", "text [0:12]"];
        let (mut accepted, mut refused) = (0, 0);
        for seed in 0..20_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut patch =
                || Patch { range: rng.choice(ranges).map(Bytes::from), content: vec![b'\n'; rng.usize(..12)].into() };
            let mut body = Patch::join(&[patch(), patch()]).to_vec();
            for _ in 0..rng.u8(1..3) {
                let at = rng.usize(..body.len());
                let removed = rng.usize(..3).min(body.len() - at);
                body.splice(at..at + removed, rng.choice(*b"\r\n :-[]\"/09\xff\0"));
            }
            let Ok(patches) = split(2, body.into()) else {
                refused += 1;
                continue;
            };
            accepted += patches.iter().filter(|patch| patch.span().is_ok()).count();
            assert_eq!(Patch::join(&split(2, Patch::join(&patches)).unwrap()), Patch::join(&patches), "seed {seed}");
        }
        assert!(accepted > 1000 && refused > 1000);
    }
}
