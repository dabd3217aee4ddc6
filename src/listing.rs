//! `GET {root}/__ds/streams`: the streams that the caller may read, a page at a time.
//!
//! A page seeks to the literal starts of the caller's globs, so it costs the same however many other streams there
//! are. A glob that starts with a star must look at every name, so a page also ends after some thousands that are none of
//! the caller's business. The last of those is handed out encrypted.

use std::ops::Range;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;

use crate::access::Glob;
use crate::http::{App, Caller, LISTING_PATH, Problem, RequestBody, caching, headers, query};
use crate::outbound::Keyring;
use crate::protocol::Name;
use crate::store::{Listed, Store};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// Random for each page. Were it fixed, whether a page is cut short would let a caller bisect its way to hidden names.
const MAX_PASSED_OVER: Range<usize> = 2048..8192;
/// Sorts after every reserved name, and before every other that follows them.
const AFTER_RESERVED: &str = "__ds0";
/// No name starts with this.
const HIDDEN_PREFIX: char = '/';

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
    let (streams, unfinished_at) = find(&app.store, &query, &readable).await?;
    let next = match unfinished_at {
        Some(name) if streams.last().is_some_and(|last| last.name == name) => Some(name.as_str().to_owned()),
        Some(name) => Some(format!("{HIDDEN_PREFIX}{}", keyring.keys().await?.conceal(name.as_str())?)),
        None => None,
    };
    let page = json!({ "streams": streams.iter().map(describe).collect::<Vec<_>>(), "next": next });
    let sent = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CACHE_CONTROL, caching::NO_STORE),
    ];
    Ok((sent, format!("{page}\n")).into_response())
}

struct Query {
    prefix: String,
    after: Name,
    limit: usize,
}

impl Query {
    async fn of(request: &Parts, keyring: &Keyring) -> Result<Self, Problem> {
        let text = |key| -> Result<String, Problem> {
            Ok(query::parameter(request.uri.query().unwrap_or_default(), key)?.unwrap_or_default().nfc().collect())
        };
        let limit = match text("limit")?.as_str() {
            "" => DEFAULT_LIMIT,
            digits => query::count("limit", digits)?.min(MAX_LIMIT as u64) as usize,
        };
        if limit == 0 {
            return Err(query::invalid("limit must be at least 1"));
        }
        let mut after = text("after")?;
        if let Some(hidden) = after.strip_prefix(HIDDEN_PREFIX) {
            let unknown = || query::invalid("after must be a name below the stream root, or the next of a page");
            after = keyring.keys().await?.reveal(hidden).ok_or_else(unknown)?;
        }
        Ok(Self { prefix: text("prefix")?.trim_start_matches('/').into(), after: Name::stored(&after), limit })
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
async fn find(store: &Arc<Store>, query: &Query, readable: &[&Glob]) -> Result<(Vec<Listed>, Option<Name>), Problem> {
    let (mut found, mut may_pass_over) = (Vec::<Listed>::new(), fastrand::usize(MAX_PASSED_OVER));
    // One more than is shown tells whether there is a next page.
    let page_size = query.limit.max(32) + 1;
    for start in query.starts(readable) {
        let mut listing = store.list(&start).after(&query.after).in_pages_of(page_size);
        while let Some(page) = listing.next_page().await? {
            // The names of deleted streams.
            may_pass_over = may_pass_over.saturating_sub(page_size - page.len());
            for stream in page {
                if stream.name.is_reserved() {
                    listing.skip_to(&Name::stored(AFTER_RESERVED));
                } else if readable.iter().any(|glob| glob.matches(&stream.name)) {
                    if let Some(last) = found.get(query.limit - 1).map(|last| last.name.clone()) {
                        return Ok((found, Some(last)));
                    }
                    found.push(stream);
                } else if may_pass_over == 0 {
                    return Ok((found, Some(stream.name)));
                } else {
                    may_pass_over -= 1;
                }
            }
            if let Some(last) = listing.last_examined().filter(|_| may_pass_over == 0) {
                return Ok((found, Some(last.clone())));
            }
        }
    }
    Ok((found, None))
}

fn describe(Listed { name, config, view, kind, content_type, .. }: &Listed) -> Value {
    json!({
        "path": name,
        "kind": kind.as_str(),
        "content_type": content_type,
        "earliest_offset": config.offset(view.earliest).to_string(),
        "next_offset": config.offset(view.tail).to_string(),
        "bytes": view.tail - view.earliest,
        "closed": view.closed,
        "created_at": headers::rfc3339(config.created_at),
    })
}
