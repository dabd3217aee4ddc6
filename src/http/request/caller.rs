//! Who is asking: a request's token and rate, and the refusals that follow from them.

use std::sync::Arc;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};

use super::{parse, query};
use crate::access::{Credentials, Denial, Glob, Grant, Permission, Requester};
use crate::http::app::App;
use crate::http::headers;
use crate::http::response::{Audience, Problem};
use crate::protocol::{Name, Timestamp};

pub struct Caller<'a> {
    /// None if the server is open to all.
    credentials: Option<&'a Credentials>,
    /// None if no token was sent. A bad one is only refused where one is needed.
    token: Option<Result<Arc<Grant>, Denial>>,
    is_producer: bool,
}

impl<'a> Caller<'a> {
    pub async fn admit(app: &'a App, request: &Parts) -> Result<Self, Problem> {
        Self::admit_by_parameter(app, request, matches!(request.method, Method::GET | Method::HEAD).then_some("token"))
            .await
    }

    /// Without an `Authorization` header, the token may be in this parameter of the query.
    pub async fn admit_by_parameter(app: &'a App, request: &Parts, parameter: Option<&str>) -> Result<Self, Problem> {
        let credentials = app.settings.credentials.as_ref();
        let token = match credentials {
            Some(credentials) => check_token(credentials, request, parameter, app.store.now()).await?,
            None => None,
        };
        if let Some(limit) = &app.settings.rate_limit {
            let address = Requester::at(app.settings.forwarding.client_address(request));
            let admitted = match &token {
                Some(Ok(grant)) if grant.rests_on_secret => limit
                    .check_for_guessing(address, grant.fingerprint)
                    .and_then(|()| limit.admit(Requester::Token(grant.fingerprint))),
                Some(Ok(grant)) => limit.admit(Requester::Token(grant.fingerprint)),
                Some(Err(Denial::Invalid(_))) => limit.admit_wrong_token(address),
                _ => limit.admit(address),
            };
            admitted.map_err(too_many_requests)?;
        }
        let is_producer = credentials.is_some() && request.headers.contains_key(headers::PRODUCER_ID);
        Ok(Self { credentials, token, is_producer })
    }

    pub fn may_read(&self, name: &Name) -> Result<Audience, Problem> {
        if self.credentials.is_none_or(|credentials| credentials.is_public(name)) {
            return Ok(Audience { is_public: true, until: None });
        }
        self.may(Permission::Read, name)?;
        Ok(Audience { is_public: false, until: self.grant()?.expires_at })
    }

    /// Globs for all that it may read. Where nothing is public, that takes a token.
    pub fn readable(&self) -> Result<Vec<&Glob>, Problem> {
        let Some(credentials) = self.credentials else { return Ok(vec![const { &Glob::UNIVERSAL }]) };
        let mut globs: Vec<&Glob> = credentials.public.iter().collect();
        if self.has_token() || globs.is_empty() {
            globs.extend(self.grant()?.globs(Permission::Read));
        }
        Ok(globs)
    }

    pub fn may(&self, permission: Permission, name: &Name) -> Result<(), Problem> {
        if self.credentials.is_none() || self.grant()?.allows(permission, |glob| glob.matches(name)) {
            return Ok(());
        }
        let hint = match self.grant()?.flaw {
            Some(flaw) => format!("one of its scopes is ignored, since {flaw}"),
            None if !self.grant()?.has_scopes() => {
                "it has no scope for this server at all; see --jwt-scope-claim and --jwt-scope-prefix".into()
            }
            None => "* stays within a segment, and ** does not".into(),
        };
        Err(self.too_narrow(format!("the token has no {permission}:GLOB scope that covers {name}; {hint}")))
    }

    pub fn may_administer_the_server(&self) -> Result<(), Problem> {
        if self.credentials.is_none() || self.grant()?.allows(Permission::Admin, Glob::is_universal) {
            return Ok(());
        }
        Err(self.too_narrow("the token lacks the scope admin:**".into()))
    }

    pub fn may_administer_anything(&self) -> Result<(), Problem> {
        if self.credentials.is_none() || self.grant()?.allows(Permission::Admin, |_| true) {
            return Ok(());
        }
        Err(self.too_narrow("the token has no admin scope".into()))
    }

    pub fn may_on_pattern(&self, permission: Permission, pattern: &str) -> Result<(), Problem> {
        if self.credentials.is_none() || self.grant()?.allows(permission, |glob| glob.covers(pattern)) {
            return Ok(());
        }
        Err(self.too_narrow(format!("the token has no {permission}:GLOB scope that covers all of the pattern")))
    }

    /// Until when. The proxy's specification has one answer for every kind of refusal.
    pub fn may_proxy(&self) -> Result<Option<Timestamp>, Problem> {
        let cause = match &self.token {
            Some(Ok(grant)) if grant.allows(Permission::Proxy, Glob::is_universal) => return Ok(grant.expires_at),
            Some(Err(Denial::KeysUnavailable)) => return self.grant().map(|_| None),
            Some(Ok(_)) => "the token lacks the scope proxy".into(),
            Some(Err(denial)) => denial.to_string(),
            None => "send Authorization: Bearer TOKEN, or ?secret=TOKEN".into(),
        };
        Err(Problem::new(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", cause)
            .with(header::WWW_AUTHENTICATE, headers::value("Bearer")))
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    /// Demands a valid token, whatever it allows.
    pub fn authenticate(&self) -> Result<(), Problem> {
        if self.credentials.is_none() { Ok(()) } else { self.grant().map(drop) }
    }

    fn grant(&self) -> Result<&Grant, Problem> {
        const INVALID: &str = "Bearer error=\"invalid_token\"";
        let (code, challenge, message) = match &self.token {
            Some(Ok(grant)) => return Ok(grant),
            Some(Err(denial @ Denial::KeysUnavailable)) => {
                return Err(Problem::unavailable("KEYS_UNAVAILABLE", denial));
            }
            Some(Err(denial @ Denial::Expired)) => ("TOKEN_EXPIRED", INVALID, denial.to_string()),
            Some(Err(denial @ Denial::Invalid(_))) => ("INVALID_TOKEN", INVALID, denial.to_string()),
            None => ("MISSING_TOKEN", "Bearer", "send Authorization: Bearer TOKEN, or on a read ?token=TOKEN".into()),
        };
        Err(Problem::new(StatusCode::UNAUTHORIZED, code, message)
            .with(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge)))
    }

    /// The npm producer takes any 403 for a stale epoch, and retries without end.
    pub fn too_narrow(&self, message: String) -> Problem {
        let status = if self.is_producer { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
        let challenge = HeaderValue::from_static("Bearer error=\"insufficient_scope\"");
        Problem::new(status, "INSUFFICIENT_SCOPE", message).with(header::WWW_AUTHENTICATE, challenge)
    }
}

async fn check_token(
    credentials: &Credentials,
    request: &Parts,
    parameter: Option<&str>,
    now: Timestamp,
) -> Result<Option<Result<Arc<Grant>, Denial>>, Problem> {
    if let Some(token) = parse::bearer(&request.headers)? {
        return Ok(Some(credentials.check(token, now).await));
    }
    let Some(parameter) = parameter else { return Ok(None) };
    match query::parameter(request.uri.query().unwrap_or_default(), parameter)? {
        // No token has a space, so that was a plus which nobody encoded.
        Some(token) => Ok(Some(credentials.check(token.replace(' ', "+").as_bytes(), now).await)),
        None => Ok(None),
    }
}

fn too_many_requests(wait: Duration) -> Problem {
    let seconds = wait.as_secs() + 1;
    let message = format!("this token or address is over the server's --rate-limit; try again in {seconds} s");
    Problem::new(StatusCode::TOO_MANY_REQUESTS, "RATE_LIMITED", message).with(header::RETRY_AFTER, seconds)
}
