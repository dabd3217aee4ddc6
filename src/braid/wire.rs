//! Responses that are a series of updates.

use std::ops::ControlFlow;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use hyper::ext::ReasonPhrase;
use tokio::time::Instant;

use super::fields::{BraidFields, HEARTBEATS, REPR_TYPE, SUBSCRIBE};
use super::update::size_of_patches;
use crate::documents::Patch;
use crate::http::live::{Content, Flow, FollowOptions, KEEP_ALIVE, Outbox};
use crate::http::{App, Audience, GaugeGuard, Problem, headers, offload, response};
use crate::protocol::{ContentType, Position};

pub const HISTORY_TYPE: &str = "application/http-history";
pub const HEARTBEAT: &[u8] = b"\r\n";
pub const GO_ON: Flow = Ok(ControlFlow::Continue(()));

/// `until` is where a range of history ends, which a subscription never does.
pub fn follow_options(
    app: &App,
    audience: Audience,
    fields: &BraidFields,
    from: Position,
    until: Position,
) -> FollowOptions {
    FollowOptions {
        from,
        until: (!fields.subscribes).then_some(until),
        ends_at: audience
            .until
            .and_then(|until| Instant::now().checked_add(Duration::from_millis(app.store.now().millis_until(until)))),
        heartbeat: Some(fields.heartbeats.as_ref().map_or(KEEP_ALIVE, |(interval, _)| *interval)),
        knows_of_closure: false,
        known_earliest: None,
        _counted: GaugeGuard::new(&app.metrics.braid_readers, 1),
    }
}

/// A finite history is a 209 too, since clients take any 200 for a snapshot.
pub fn respond(fields: &BraidFields, content_type: &ContentType, mut sent: HeaderMap, body: Body) -> Response {
    sent.insert(header::CONTENT_TYPE, HeaderValue::from_static(HISTORY_TYPE));
    sent.insert(REPR_TYPE, headers::value(content_type.as_str()));
    headers::set_live(&mut sent);
    if fields.subscribes {
        sent.insert(SUBSCRIBE, headers::TRUE);
        sent.extend(fields.heartbeats.clone().map(|(_, spelled)| (HEARTBEATS, spelled)));
    }
    let mut response = response::respond(StatusCode::from_u16(209).unwrap_or(StatusCode::OK), sent, body);
    let reason: &[u8] = if fields.subscribes { b"Subscription" } else { b"Multiresponse" };
    response.extensions_mut().insert(ReasonPhrase::from_static(reason));
    response
}

/// Starts an update. The versions are quoted already.
pub fn begin(outbox: &mut Outbox, version: &[u8], parents: Option<&[u8]>) {
    outbox.write(&[b"HTTP 200 OK\r\nVersion: ", version, b"\r\n"]);
    if let Some(parents) = parents {
        outbox.write(&[b"Parents: ", parents, b"\r\n"]);
    }
}

pub fn end_with_snapshot(outbox: &mut Outbox, content_type: &ContentType, content: Content) {
    end_with(outbox, &[b"Content-Type: ", content_type.as_str().as_bytes(), b"\r\n"], content);
}

pub fn end_with(outbox: &mut Outbox, label: &[&[u8]], content: Content) {
    outbox.write(label);
    outbox.write(&[b"Content-Length: ", itoa::Buffer::new().format(content.len()).as_bytes(), b"\r\n\r\n"]);
    outbox.add(content);
    outbox.write(&[b"\r\n\r\n"]);
}

/// An edit that is ready to be written. Its patches are joined beforehand, since that can take long and can fail.
pub enum EditBody {
    Snapshot(Bytes),
    Patch(Patch),
    Patches { count: usize, joined: Bytes },
}

impl EditBody {
    pub async fn of_patches(outbox: &mut Outbox, patches: Vec<Patch>) -> Result<Self, Problem> {
        let (len, count) = (size_of_patches(&patches), patches.len());
        outbox.acquire_permit(len as u64).await?;
        Ok(match &patches[..] {
            [patch] => Self::Patch(patch.clone()),
            _ => {
                Self::Patches { count, joined: offload(&outbox.live.store, len, move || Patch::join(&patches)).await? }
            }
        })
    }
}

pub fn end_with_edit(outbox: &mut Outbox, content_type: &ContentType, edit: EditBody) {
    match edit {
        EditBody::Snapshot(content) => end_with_snapshot(outbox, content_type, Content::Held(content)),
        EditBody::Patch(patch) => end_with(outbox, &patch.label(), Content::Held(patch.content.clone())),
        EditBody::Patches { count, joined } => {
            outbox.write(&[format!("Patches: {count}\r\n\r\n").as_bytes()]);
            outbox.add(Content::Held(joined));
            outbox.write(&[b"\r\n"]);
        }
    }
}

/// The simpleton client throws on an update without parents, and ignores one whose parent nobody can have.
pub fn write_error(outbox: &mut Outbox, status: StatusCode) {
    outbox.write(&[&error_update(status)]);
}

pub fn error_update(status: StatusCode) -> Bytes {
    format!("HTTP {status}\r\nParents: \"\"\r\nContent-Length: 0\r\n\r\n").into()
}
