//! HEAD describes a stream without reading it.

use axum::http::StatusCode;
use axum::response::Response;

use crate::http::app::App;
use crate::http::response::{Extension, Problem, describe, respond_without_body};
use crate::protocol::Name;

pub async fn head(app: &App, extension: &dyn Extension, name: &Name) -> Result<Response, Problem> {
    let reader = app.store.open(name).await?;
    let view = reader.view_as_stream()?;
    let mut headers = describe(&reader, view, app.store.now());
    extension.add_headers(&reader, view.closed, &mut headers);
    Ok(respond_without_body(StatusCode::OK, headers))
}
