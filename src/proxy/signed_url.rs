//! URLs that let their holder read and abort one stream, until a time.

use axum::http::StatusCode;

use super::state::Proxy;
use crate::http::{PROXY_PATH, Problem, query};
use crate::protocol::Timestamp;

/// The time comes first and has no slash, so no other id and time spell the same message.
fn message(id: &str, expires: u64) -> String {
    format!("proxy/{expires}/{id}")
}

impl Proxy {
    pub(super) async fn signed_path(&self, id: &str) -> Result<String, Problem> {
        let expires = (self.app.store.now().0 + self.settings.url_lifetime.as_millis() as u64).div_ceil(1000);
        let signature = self.keyring.keys().await?.mac(&message(id, expires));
        Ok(format!("{PROXY_PATH}/{id}?expires={expires}&signature={signature}"))
    }

    /// Returns when the URL expires.
    pub(super) async fn check_signature(&self, id: &str, query: &str) -> Result<Timestamp, Problem> {
        let refuse = |code, message| Problem::new(StatusCode::UNAUTHORIZED, code, message);
        let (Some(expires), Some(signature)) =
            (query::parameter(query, "expires")?, query::parameter(query, "signature")?)
        else {
            return Err(refuse(
                "MISSING_SIGNATURE",
                "the URL lacks expires or signature; use the whole Location that the proxy gave",
            ));
        };
        let keys = self.keyring.keys().await?;
        let Some(expires) = expires.parse().ok().filter(|&expires| keys.verify_mac(&message(id, expires), &signature))
        else {
            return Err(refuse(
                "SIGNATURE_INVALID",
                "the signature does not match; use the Location that the proxy gave, unchanged",
            ));
        };
        let expiry = Timestamp(0).plus_seconds(expires);
        if expiry <= self.app.store.now() {
            return Err(refuse("SIGNATURE_EXPIRED", "the URL has expired; only a service can still read the stream"));
        }
        Ok(expiry)
    }
}
