//! DELETE removes a stream.

use axum::response::Response;

use crate::http::app::App;
use crate::http::request::RequestBody;
use crate::http::response::{Problem, no_content};
use crate::protocol::Name;

pub async fn delete(app: &App, name: &Name, body: &mut RequestBody) -> Result<Response, Problem> {
    body.track_response(app, name);
    app.store.delete(name).await?;
    Ok(no_content())
}
