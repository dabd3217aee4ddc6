//! A write to a document, which creates it if need be.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use axum::response::Response;

use super::fields::{self, BraidFields, CURRENT_VERSION, VERSION};
use super::resuming::gone;
use super::{deleted, lifetime, update};
use crate::digest::Digest;
use crate::documents::{Documents, Edit, Error, JSON_PATCH, MERGE_PATCH, MergeType, Patch, Precondition, Update};
use crate::http::request::digests;
use crate::http::{Exchange, Problem, caching, headers, parse, request, response};
use crate::protocol::{Kind, Refusal, SettingsUpdate};
use crate::store::Reader;

/// The one status on which the simpleton client stops. On any other it would send its hopeless update for ever.
const SIMPLETON_STOP_STATUS: u16 = 550;

pub async fn write(
    documents: &Arc<Documents>,
    existing: Option<Reader>,
    exchange: Exchange<'_>,
    fields: BraidFields,
    edit: Edit,
) -> Result<Response, Problem> {
    let Exchange { app, name, request, .. } = exchange;
    check_form(exchange, &edit)?;
    let (first_lifetime, changes) = match &existing {
        Some(reader) => (Default::default(), lifetime::changes(exchange, reader)?),
        None => (request::creation(app, request).map(|it| (it.expiry, it.retention))?, SettingsUpdate::default()),
    };
    let simpleton_peer = fields.peer.clone().filter(|_| fields.merge_type == Some(MergeType::Simpleton));
    let update = Update {
        version: fields::only(&VERSION, &fields.version.unwrap_or_default())?.cloned(),
        parents: fields.parents,
        peer: fields.peer,
        merge_type: fields.merge_type,
        content_type: update::resource_type(&request.headers)?,
        method: request.method.as_str().into(),
        precondition: precondition(&request.headers),
        digest: digest_of_result(exchange, &edit).await?,
        edit,
    };
    let written = match (documents.write(name, update, first_lifetime).await, simpleton_peer) {
        (Err(error), Some(peer)) => return Err(refuse_simpleton(exchange, &peer, error).await?),
        (written, _) => written?,
    };
    lifetime::apply(exchange, changes).await?;
    let mut sent = HeaderMap::from_iter([(CURRENT_VERSION, headers::versions(&written.current))]);
    // The tag is that of the whole document, so a writer who has less than that must not get it.
    let has_whole = written.current == [written.version.clone()];
    sent.extend(has_whole.then(|| (header::ETAG, headers::value(caching::document_etag(written.revision)))));
    sent.insert(VERSION, headers::versions(&[written.version]));
    Ok(response::respond(StatusCode::OK, sent, Body::empty()))
}

async fn refuse_simpleton(
    Exchange { app, name, .. }: Exchange<'_>,
    peer: &str,
    error: Error,
) -> Result<Problem, Problem> {
    let stop = StatusCode::from_u16(SIMPLETON_STOP_STATUS).unwrap_or(StatusCode::BAD_REQUEST);
    Ok(match error {
        Error::WrongDigest | Error::Pruned | Error::UnknownOrPruned(_) => Problem::from(error).with_status(stop),
        Error::UnknownVersions(_) if deleted::is_marked(&app.store, name, &deleted::versions_of(peer)).await? => {
            gone().with_status(stop)
        }
        error => error.into(),
    })
}

fn check_form(Exchange { request, .. }: Exchange<'_>, edit: &Edit) -> Result<(), Problem> {
    let sent = &request.headers;
    if parse::is_true(sent, &headers::CLOSED)?
        || [headers::FORKED_FROM, headers::COMPACT_BY].iter().any(|it| sent.contains_key(it))
    {
        return Err(
            Error::Unfit("a document is not a fork, does not close, and has no keys to compact by".into()).into()
        );
    }
    fields::refuse_producers(sent)?;
    match (edit, request.method == Method::PATCH) {
        (Edit::Snapshot(content), true) if content.is_empty() && has_conditions(sent) => {
            Err(Problem::header(&header::IF_MATCH, "and If-None-Match go with an update, and not with settings alone"))
        }
        (Edit::Snapshot(_), true) | (Edit::MergePatch(_), false) => {
            let message = "a patch needs a Content-Range, Patches, or the type of JSON Patch, and a merge patch needs PATCH; \
                PUT replaces a document";
            let problem = Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "UNSUPPORTED_PATCH", message);
            Err(problem
                .with(HeaderName::from_static("accept-patch"), headers::value(format!("{JSON_PATCH}, {MERGE_PATCH}"))))
        }
        // That is how a stream's clients make sure that it exists.
        (Edit::Snapshot(content), _)
            if content.is_empty() && !fields::asks_for_braid(request) && !has_conditions(sent) =>
        {
            Err(Refusal::WrongKind(Kind::Document).into())
        }
        _ => Ok(()),
    }
}

pub fn has_conditions(sent: &HeaderMap) -> bool {
    sent.contains_key(header::IF_MATCH) || sent.contains_key(header::IF_NONE_MATCH)
}

fn precondition(sent: &HeaderMap) -> Option<Precondition> {
    let sent = has_conditions(sent).then(|| sent.clone())?;
    Some(Box::new(move |revision| {
        let etag = revision.map(caching::document_etag);
        let is_named_in =
            |name| headers::list(&sent, name).any(|it| etag.iter().any(|etag| caching::stands_for(it, etag)));
        (!sent.contains_key(header::IF_MATCH) || is_named_in(&header::IF_MATCH)) && !is_named_in(&header::IF_NONE_MATCH)
    }))
}

/// RFC 9530 has the digest of a JSON Patch or a merge patch cover that itself, and Braid's clients have it cover the
/// result. Either will do.
async fn digest_of_result(Exchange { app, request, .. }: Exchange<'_>, edit: &Edit) -> Result<Option<Digest>, Problem> {
    let digest = digests::digest(&request.headers, &headers::REPR_DIGEST)?;
    let Some(digest) = digest.filter(|_| digests::is_partial(&request.headers)) else { return Ok(None) };
    let whole_body = match edit {
        Edit::Snapshot(body) | Edit::MergePatch(body) => body,
        Edit::Patches(patches) if let [Patch { range: None, content }] = &patches[..] => content,
        Edit::Patches(_) => return Ok(Some(digest)),
    };
    match (digests::has_digest(&app.store, &digest, whole_body).await?, edit) {
        (true, _) => Ok(None),
        (false, Edit::Snapshot(_)) => Err(Problem::wrong_digest(&headers::REPR_DIGEST, "the body")),
        (false, _) => Ok(Some(digest)),
    }
}
