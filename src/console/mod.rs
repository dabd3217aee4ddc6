//! The console: a web page at `/console` on which an operator lists, reads and changes streams.
//!
//! This module only serves the page's files, which are compiled into the binary from `assets/` without a build step.
//! The page then calls the same HTTP routes as any other client. The files hold no data, so fetching them needs no
//! token. They are served under the reserved `/__ds/`, where they hide no stream even if the stream root is `/`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;

use crate::http::handlers::health::wrong_method;
use crate::http::{App, CONSOLE_PATH};

const PAGE: &str = include_str!("assets/index.html");
/// With Trusted Types, no script can turn text into markup even by mistake.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! assets {
    ($($name:literal)*) => {[$(($name, include_str!(concat!("assets/", $name)))),*]};
}

const ASSETS: [(&str, &str); 29] = assets!(
    "actions.js" "ansi.js" "api.js" "charts.js" "content.js" "dom.js" "download.js" "feed.js" "filter.js" "forks.js"
    "format.js" "keys.js" "list.js" "lookup.js" "main.js" "metadata.js" "offset.js" "pages.js" "proxied.js" "route.js"
    "rows.js" "server.js" "snapshots.js" "status.js" "stream.js" "subscriptions.js" "viewport.js" "console.css"
    "icon.svg"
);

pub fn routes(app: Arc<App>) -> Router {
    let pages = Router::new().route("/", get(redirect_to_console)).route(CONSOLE_PATH, get(page)).with_state(app);
    let routes = ASSETS.into_iter().fold(pages, |routes, (name, text)| {
        routes.route(&format!("/__ds/console/{name}"), get(async move || serve(name, text)))
    });
    routes.method_not_allowed_fallback(wrong_method)
}

async fn redirect_to_console(State(app): State<Arc<App>>) -> Redirect {
    Redirect::temporary(&format!("{}{CONSOLE_PATH}", app.settings.forwarding.public_url.as_deref().unwrap_or_default()))
}

/// The root has no character that means anything in HTML.
async fn page(State(app): State<Arc<App>>) -> Response {
    serve("index.html", PAGE.replace("{root}", &app.settings.root))
}

fn serve(name: &str, text: impl IntoResponse) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let sent = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (sent, text).into_response()
}
