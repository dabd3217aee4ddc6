//! Turning a page and its headers into a response.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;

use crate::http::app::App;
use crate::http::direct::Direct;
use crate::http::headers;
use crate::http::response::{Compression, Page, Problem, SANDBOX, respond};
use crate::protocol::ContentType;

/// Answers with a page, after `headers`.
pub async fn send_page(
    app: &App,
    page: Page,
    compression: Option<Compression>,
    mut headers: HeaderMap,
) -> Result<Response, Problem> {
    describe_content(page.content_type(), &mut headers);
    let body = match compression {
        Some(compression) => {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(compression.name()));
            let permit = app.large_reads.acquire().await?;
            compression.apply(app.store.clone(), Box::pin(page.into_pieces(permit)).await?)
        }
        None => {
            headers.insert(header::CONTENT_LENGTH, page.len().into());
            page.into_body(&app.large_reads).await?
        }
    };
    Ok(respond(StatusCode::OK, headers, body))
}

pub async fn send_page_directly(app: &App, page: Page, mut headers: HeaderMap) -> Result<Response, Problem> {
    describe_content(page.content_type(), &mut headers);
    headers.insert(header::CONTENT_LENGTH, page.len().into());
    Ok(Direct::Page(Box::new(page.open(app.large_reads.acquire().await?).await?)).into_response(headers))
}

/// For a page that is whole in memory.
pub fn send_bytes(
    app: &App,
    (bytes, content_type): (Bytes, &ContentType),
    compression: Option<Compression>,
    mut headers: HeaderMap,
) -> Response {
    describe_content(content_type, &mut headers);
    let body = match compression {
        Some(compression) => {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(compression.name()));
            compression.apply(app.store.clone(), stream::iter([Ok(bytes)]))
        }
        None => {
            headers.insert(header::CONTENT_LENGTH, bytes.len().into());
            bytes.into()
        }
    };
    respond(StatusCode::OK, headers, body)
}

fn describe_content(content_type: &ContentType, headers: &mut HeaderMap) {
    headers.insert(header::CONTENT_TYPE, headers::value(content_type.as_str()));
    headers.insert(header::CONTENT_SECURITY_POLICY, SANDBOX);
}
