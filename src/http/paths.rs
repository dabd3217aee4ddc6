//! The fixed paths of the server's routes.

pub const CONSOLE_PATH: &str = "/console";
pub const PROXY_PATH: &str = "/v1/proxy";
/// These three are relative to the stream root.
pub const LISTING_PATH: &str = "__ds/streams";
pub const OPENAPI_PATH: &str = "__ds/openapi.json";
pub const PROXIED_PATH: &str = "__ds/proxied";
/// The routes that load balancers and monitoring call.
pub const HEALTH_PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

/// The rest of `path` after `root` and a slash, if it starts with those.
pub fn below<'a>(root: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(root)?.strip_prefix('/')
}
