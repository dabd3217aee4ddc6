//! HEAD describes a stream without reading it.

use axum::http::StatusCode;
use axum::response::Response;

use crate::http::app::App;
use crate::http::headers;
use crate::http::request::target;
use crate::http::response::{Extension, Problem, describe, respond_without_body};
use crate::protocol::Name;

/// A fork names its source only if `reveals_source` accepts that name.
pub async fn head(
    app: &App,
    extension: &dyn Extension,
    name: &Name,
    reveals_source: impl Fn(&Name) -> bool,
) -> Result<Response, Problem> {
    let reader = app.store.open(name).await?;
    let view = reader.view_as_stream()?;
    let mut headers = describe(&reader, view, app.store.now());
    extension.add_headers(&reader, view.closed, &mut headers);
    headers.extend(reader.stream_seq_at(view).map(|seq| (headers::SEQ, headers::value(seq))));
    let config = reader.config();
    if let Some(source) = config.source_name().filter(|source| reveals_source(source)) {
        headers.insert(headers::FORKED_FROM, headers::value(target::path_of(&app.settings.root, source)));
        headers.insert(headers::FORK_OFFSET, headers::offset_value(config.offset(config.own_start())));
    }
    Ok(respond_without_body(StatusCode::OK, headers))
}
