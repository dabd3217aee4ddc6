//! Changing the expiry and the retention of a document, an upload or a stream along with a later update.

use crate::access::Permission;
use crate::http::{Exchange, Problem, request};
use crate::protocol::SettingsUpdate;
use crate::store::Reader;

/// The settings that a request's headers would change. Clients tend to repeat their headers, which changes nothing, and so
/// needs no more rights than writing does.
pub fn changes(
    Exchange { app, caller, name, request }: Exchange<'_>,
    reader: &Reader,
) -> Result<SettingsUpdate, Problem> {
    let (asked, now) = (request::settings(app, request)?, reader.lifetime());
    let changes = SettingsUpdate {
        expiry: asked.expiry.filter(|expiry| *expiry != now.expiry),
        retention_seconds: asked.retention_seconds.filter(|seconds| *seconds != now.retention.seconds),
        retention_bytes: asked.retention_bytes.filter(|bytes| *bytes != now.retention.bytes),
        compact_by: None,
    };
    if changes != SettingsUpdate::default() {
        caller.may(Permission::Admin, name)?;
    }
    Ok(changes)
}

/// This comes after the update, so that one which is refused changes nothing. If it fails, a repeat of the update does it.
pub async fn apply(Exchange { app, name, .. }: Exchange<'_>, changes: SettingsUpdate) -> Result<(), Problem> {
    if changes != SettingsUpdate::default() {
        app.store.change_settings(name, changes, None).await?;
    }
    Ok(())
}
