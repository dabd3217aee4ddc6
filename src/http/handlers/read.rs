//! A read of a stream that has found its start: what its handlers share.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;

use super::send::{send_bytes, send_page, send_page_directly};
use crate::http::app::App;
use crate::http::direct::Direct;
use crate::http::headers;
use crate::http::request::query::ReadQuery;
use crate::http::response::assembled::AssembledPage;
use crate::http::response::{
    Audience, Coding, Compression, Extension, Page, Problem, SMALL_BYTES, caching, respond_without_body,
};
use crate::protocol::{ContentType, Position, Start, View};
use crate::store::{PinnedBytes, Reader};

pub struct Read<'a> {
    pub app: &'a App,
    pub audience: Audience,
    pub extension: &'static dyn Extension,
    pub request: &'a Parts,
    pub query: ReadQuery,
    pub start: Start,
    pub reader: Reader,
    /// Those of the response so far.
    pub headers: HeaderMap,
}

/// The part of a stream that one response has.
pub struct Extent {
    pub view: View,
    pub range: std::ops::Range<Position>,
    /// The body, unless that is the range as it is stored.
    pub assembled: Option<AssembledPage>,
    /// Where `until` ends the read, if that is known.
    pub until: Option<Position>,
    pub may_be_cached: bool,
    /// What sets its `ETag` apart from that of a plain read.
    pub variant: String,
}

impl Read<'_> {
    /// Answers a catch-up read or a long-poll.
    pub async fn answer_with(self, extent: Extent) -> Result<Response, Problem> {
        let Self { app, audience, extension, request, query, start, mut reader, mut headers } = self;
        let Extent { view, mut range, assembled, until, may_be_cached, mut variant } = extent;
        let records_type = query.wants_records.then(ContentType::json);
        let may_compress = app.settings.compresses && query.live.is_none();
        let coding =
            Coding::negotiate(&request.headers, records_type.as_ref().unwrap_or(&reader.config().content_type));
        let coding = coding.filter(|_| may_compress);
        let is_large = range.end - range.start > SMALL_BYTES;
        let is_direct = is_large && coding.is_none() && assembled.is_none() && Direct::is_possible(request);
        if is_direct {
            reader.leave_bytes_in_files();
        }
        let mut pinned = PinnedBytes::default();
        if is_large && assembled.is_none() {
            (range.end, pinned) = reader.pin_against_retention(range.clone(), SMALL_BYTES).await?;
        }

        let (next, at_tail) = (reader.config().offset(range.end), range.end == view.tail);
        headers::set_next(&mut headers, next, at_tail && view.closed);
        extension.add_headers(&reader, at_tail && view.closed, &mut headers);
        if at_tail {
            headers.insert(headers::UP_TO_DATE, headers::TRUE);
        }
        if until == Some(range.end) {
            headers.insert(headers::UNTIL_REACHED, headers::TRUE);
            variant.push_str(":end");
        }
        if query.live.is_some() && !(at_tail && view.closed) {
            headers.insert(headers::CURSOR, reader.advance_cursor(query.cursor, range.end).into());
        }
        if start == Start::Now || range.is_empty() || !may_be_cached {
            headers.insert(header::CACHE_CONTROL, caching::NO_STORE);
        } else {
            caching::allow(caching::lifetime, (audience, &reader), app.store.now(), &mut headers);
        }
        if query.live.is_some() && range.is_empty() {
            return Ok(respond_without_body(StatusCode::NO_CONTENT, headers));
        }

        let (id, page) = (reader.config().content_id(range.end), Page::new(reader, range.clone()).with_pinned(pinned));
        let len = assembled.as_ref().map_or_else(|| page.len(), |assembled| assembled.body.len() as u64);
        let compression = coding.and_then(|coding| app.encoders.start(coding, len));
        if may_compress {
            headers::add_to_list(&mut headers, header::VARY, const { HeaderValue::from_static("accept-encoding") });
        }
        if start != Start::Now {
            let etag = caching::etag(id, &range, view, &variant, compression.as_ref().map(Compression::name));
            headers.insert(header::ETAG, headers::value(&etag));
            if caching::is_known(&request.headers, &etag) {
                return Ok(respond_without_body(StatusCode::NOT_MODIFIED, headers));
            }
        }
        match assembled {
            Some(assembled) => {
                let content_type = records_type.as_ref().unwrap_or(page.content_type());
                Ok(send_bytes(app, (assembled.into_bytes(), content_type), compression, headers))
            }
            None if is_direct => Box::pin(send_page_directly(app, page, headers)).await,
            None => send_page(app, page, compression, headers).await,
        }
    }
}
