//! The body of a notification: the change, in the type that its reader prefers.

use bytes::Bytes;

use super::offer::Preferences;
use crate::documents::{Document, Entry, JSON_PATCH, PATCHES_TYPE, Patch};
use crate::http::live::{Append, Content, Outbox};
use crate::http::{Problem, offload};

#[derive(Clone, Copy)]
enum Form {
    /// The JSON Patch or merge patch that the writer sent.
    AsSent(&'static str),
    OneRange,
    Ranges,
    Snapshot,
    JsonPatch,
}

fn labelled(content_type: &str) -> Vec<u8> {
    format!("Content-Type: {content_type}\r\n").into_bytes()
}

/// The header fields and the body for an edit of a document, unless the reader rules out every form.
pub async fn of_edit(
    document: &mut Document,
    entry: &Entry,
    preferences: &Preferences,
    outbox: &mut Outbox,
) -> Result<Option<(Vec<u8>, Bytes)>, Problem> {
    outbox.acquire_permit(entry.body_len()).await?;
    let (delta, own_type, len) =
        (document.delta_of(entry).await?, document.form.content_type.clone(), entry.body_len() as usize);
    let forms = [
        delta.typed.as_ref().map(|(sent_as, _)| Form::AsSent(sent_as)),
        delta.ranges.as_ref().filter(|ranges| ranges.len() == 1).map(|_| Form::OneRange),
        delta.ranges.as_ref().map(|_| Form::Ranges),
        Some(Form::Snapshot),
        document.form.is_json().then_some(Form::JsonPatch),
    ];
    let with_type = |form| match form {
        Form::AsSent(sent_as) => (form, sent_as),
        Form::OneRange | Form::Snapshot => (form, own_type.essence()),
        Form::Ranges => (form, PATCHES_TYPE),
        Form::JsonPatch => (form, JSON_PATCH),
    };
    let Some(&(form, essence)) = preferences.rank(forms.into_iter().flatten().map(with_type), |it| it.1).first() else {
        return Ok(None);
    };
    let store = outbox.live.store.clone();
    let mut snapshot = async || -> Result<Bytes, Problem> {
        outbox.acquire_permit(entry.size).await?;
        Ok(document.content_after(entry).await?)
    };
    Ok(Some(match form {
        Form::AsSent(_) => (labelled(essence), delta.typed.unwrap_or_default().1),
        Form::Snapshot => (labelled(own_type.as_str()), snapshot().await?),
        Form::OneRange if let Some([patch]) = delta.ranges.as_deref() => {
            (patch.label().concat(), patch.content.clone())
        }
        Form::OneRange | Form::Ranges => {
            let patches = delta.ranges.unwrap_or_default();
            let fields = [labelled(PATCHES_TYPE), format!("Patches: {}\r\n", patches.len()).into_bytes()].concat();
            (fields, offload(&store, len, move || Patch::join(&patches)).await?)
        }
        Form::JsonPatch => match offload(&store, len, move || delta.to_json_patch()).await? {
            Some(patch) => (labelled(essence), patch),
            None => (
                labelled(essence),
                [br#"[{"op":"replace","path":"","value":"#, &snapshot().await?[..], b"}]"].concat().into(),
            ),
        },
    }))
}

/// The same for an append, which has only its stream's type.
pub async fn of_append(
    append: &Append,
    preferences: &Preferences,
    outbox: &mut Outbox,
) -> Result<Option<(Vec<u8>, Content)>, Problem> {
    let own_type = outbox.reader.config().content_type.clone();
    if preferences.rank([own_type.essence()], |essence| essence).is_empty() {
        return Ok(None);
    }
    Ok(Some((labelled(own_type.as_str()), outbox.content_of(append).await?)))
}
