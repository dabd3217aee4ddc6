//! `GET {root}/__ds/streams`: the streams that the caller may read, a page at a time.
//!
//! A page seeks to the literal starts of the caller's globs, so it costs the same however many other streams there
//! are. A glob that starts with a star must look at every name, so a page also ends after some thousands that are none of
//! the caller's business. The last of those is handed out encrypted.
//!
//! With `delimiter=/`, the names below a folder are shown as one prefix, and the listing seeks past them.

use std::ops::Range;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use serde_json::{Value, json};

use crate::access::Glob;
use crate::http::{App, Caller, LISTING_PATH, Problem, RequestBody, caching, headers, query};
use crate::outbound::Keyring;
use crate::paging::{self, Paging};
use crate::protocol::Name;
use crate::store::{Listed, Store};

/// Random for each page. Were it fixed, whether a page is cut short would let a caller bisect its way to hidden names.
const MAX_PASSED_OVER: Range<usize> = 2048..8192;
/// Sorts after every reserved name, and before every other that follows them.
const AFTER_RESERVED: &str = "__ds0";
/// How many names are fetched after a seek past a folder, since the next one may be as large.
const AFTER_FOLDER: usize = 2;

pub fn routes(app: Arc<App>, keyring: Arc<Keyring>) -> Router {
    Router::new().route(&format!("{}/{LISTING_PATH}", app.settings.root), any(route)).with_state((app, keyring))
}

async fn route(State((app, keyring)): State<(Arc<App>, Arc<Keyring>)>, request: Request) -> Response {
    let (request, body) = RequestBody::of(request);
    body.discard();
    app.for_credentials_only(&request.method, list(&app, &keyring, &request).await.into_response())
}

async fn list(app: &App, keyring: &Keyring, request: &Parts) -> Result<Response, Problem> {
    let caller = Caller::admit(app, request).await?;
    let readable = caller.readable()?;
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(Problem::wrong_method(HeaderValue::from_static("GET, HEAD, OPTIONS")));
    }
    let query = Query::of(request, keyring).await?;
    let (entries, unfinished_at) = find(&app.store, &query, &readable).await?;
    let next = match unfinished_at {
        Some(name) => Some(Paging::next(&name, entries.last().is_some_and(|last| last.name() == name), keyring).await?),
        None => None,
    };
    let (mut streams, mut prefixes) = (Vec::new(), Vec::new());
    for entry in entries {
        match entry {
            Entry::Stream(stream) => streams.push(describe(&stream, &caller)),
            Entry::Folder(prefix) => prefixes.push(prefix),
        }
    }
    let mut page = json!({ "streams": streams, "next": next });
    if query.has_delimiter {
        page["prefixes"] = prefixes.into();
    }
    let sent = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CACHE_CONTROL, caching::NO_STORE),
    ];
    Ok((sent, format!("{page}\n")).into_response())
}

struct Query {
    prefix: String,
    has_delimiter: bool,
    after: Name,
    limit: usize,
}

enum Entry {
    Stream(Box<Listed>),
    /// It ends in a slash.
    Folder(String),
}

impl Entry {
    fn name(&self) -> &str {
        match self {
            Self::Stream(stream) => stream.name.as_str(),
            Self::Folder(prefix) => prefix,
        }
    }
}

impl Query {
    async fn of(request: &Parts, keyring: &Keyring) -> Result<Self, Problem> {
        let Paging { after, limit } = Paging::of(request, keyring).await?;
        let has_delimiter = match paging::parameter(request, "delimiter")?.as_str() {
            "" => false,
            "/" => true,
            _ => return Err(query::invalid("delimiter can only be /")),
        };
        let prefix = paging::parameter(request, "prefix")?.trim_start_matches('/').into();
        Ok(Self { prefix, has_delimiter, after: Name::stored(&after), limit })
    }

    /// The folder that stands for a name, if any does.
    fn folder_of<'a>(&self, name: &'a Name) -> Option<&'a str> {
        let rest = name.as_str().strip_prefix(&self.prefix).filter(|_| self.has_delimiter)?;
        Some(&name.as_str()[..=self.prefix.len() + rest.find('/')?])
    }

    /// The starts of all names that could be listed, in order, and none within another.
    fn starts(&self, readable: &[&Glob]) -> Vec<String> {
        let narrowed = |start: String| match start.starts_with(&self.prefix) {
            true => Some(start),
            false => self.prefix.starts_with(&start).then(|| self.prefix.clone()),
        };
        let mut starts: Vec<String> = readable.iter().map(|glob| glob.literal_start()).filter_map(narrowed).collect();
        starts.sort();
        starts.dedup_by(|later, earlier| later.starts_with(&**earlier));
        starts
    }
}

/// Also returns the name to go on after, unless there is certainly no more.
async fn find(store: &Arc<Store>, query: &Query, readable: &[&Glob]) -> Result<(Vec<Entry>, Option<String>), Problem> {
    let (mut found, mut may_pass_over) = (Vec::<Entry>::new(), fastrand::usize(MAX_PASSED_OVER));
    // One more than is shown tells whether there is a next page.
    let full_size = query.limit.max(32) + 1;
    // The folder that has been shown last, on this page or as the end of the one before.
    let shown_folder = |found: &[Entry], name: &Name| {
        let last = found.last().map_or(query.after.as_str(), Entry::name);
        query.folder_of(name).filter(|folder| *folder == last).map(String::from)
    };
    for start in query.starts(readable) {
        let (mut listing, mut page_size) = (store.list(&start).after(&query.after).in_pages_of(full_size), full_size);
        while let Some(page) = listing.next_page().await? {
            // The names of deleted streams.
            may_pass_over = may_pass_over.saturating_sub(page_size - page.len());
            for stream in page {
                if shown_folder(&found, &stream.name).is_some() {
                    continue;
                }
                if stream.name.is_reserved() {
                    listing.skip_to(&Name::stored(AFTER_RESERVED));
                } else if readable.iter().any(|glob| glob.matches(&stream.name)) {
                    if let Some(last) = found.get(query.limit - 1).map(|last| last.name().to_owned()) {
                        return Ok((found, Some(last)));
                    }
                    let folder = query.folder_of(&stream.name).map(String::from);
                    found.push(folder.map_or_else(|| Entry::Stream(Box::new(stream)), Entry::Folder));
                } else if may_pass_over == 0 {
                    return Ok((found, Some(stream.name.as_str().into())));
                } else {
                    may_pass_over -= 1;
                }
            }
            page_size = (4 * page_size).min(full_size);
            if let Some(folder) = listing.last_examined().and_then(|last| shown_folder(&found, last)) {
                // A zero is the character after a slash.
                listing.skip_to(&Name::stored(&format!("{}0", &folder[..folder.len() - 1])));
                page_size = AFTER_FOLDER;
            } else if let Some(last) = listing.last_examined().filter(|_| may_pass_over == 0) {
                return Ok((found, Some(last.as_str().into())));
            }
            listing = listing.in_pages_of(page_size);
        }
    }
    Ok((found, None))
}

fn describe(Listed { name, config, view, kind, content_type, snapshots, .. }: &Listed, caller: &Caller<'_>) -> Value {
    let (offset, source) = (|position| config.offset(position).to_string(), config.source_name());
    let source = source.filter(|source| caller.may_read(source).is_ok());
    json!({
        "path": name,
        "kind": kind.as_str(),
        "content_type": content_type,
        "earliest_offset": offset(view.earliest),
        "next_offset": offset(view.tail),
        "bytes": view.tail - view.earliest,
        "closed": view.closed,
        "created_at": headers::rfc3339(config.created_at),
        "forked_from": source,
        "fork_offset": source.map(|_| offset(config.own_start())),
        "snapshots": snapshots.iter().copied().map(offset).collect::<Value>(),
    })
}
