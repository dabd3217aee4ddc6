//! Why a request to another server got no response.

use std::error::Error;

use super::guard::Forbidden;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Forbidden(#[from] Forbidden),
    #[error("{0}")]
    Unreachable(String),
}

impl Failure {
    pub(super) fn unreachable(error: impl Error + 'static) -> Self {
        Self::Unreachable(with_certificate_advice(with_causes(&error)))
    }
}

pub(super) fn with_causes(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Describes an error with its causes, and without the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    with_certificate_advice(with_causes(&error.without_url()))
}

/// Adds what to do, if the cause is a certificate that is not trusted. The errors of rustls arrive here as text.
pub fn with_certificate_advice(cause: String) -> String {
    let lower = cause.to_ascii_lowercase().replace(' ', "");
    let has = |words: &[&str]| words.iter().any(|word| lower.contains(word));
    let advice = if !has(&["invalidpeercertificate"]) {
        return cause;
    } else if has(&["causedasendentity"]) {
        "the certificate is marked as an authority's, so no setting can make it trusted; make it again with openssl's \
        -addext basicConstraints=critical,CA:FALSE"
    } else if has(&["notvalidforname"]) {
        "use a host that its subjectAltName lists, or make it again with this one, as with openssl's \
        -addext subjectAltName=DNS:localhost,IP:127.0.0.1"
    } else if has(&["expired", "notvalidyet"]) {
        "renew it, or correct the clock"
    } else if !has(&["unknownissuer", "badsignature", "algorithmforpublickey"]) {
        return cause;
    } else if std::env::var_os("SSL_CERT_FILE").is_some() {
        "SSL_CERT_FILE has neither this certificate nor its authority's; give it the current one, and have the server \
        send any intermediate certificates"
    } else {
        "to trust it, set SSL_CERT_FILE to a PEM file with its authority's certificate, or its own if it is self-signed"
    };
    format!("{cause}; {advice}")
}
