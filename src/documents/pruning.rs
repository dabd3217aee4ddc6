//! Pruning: dropping the part of a document's history that its retention no longer keeps.
//!
//! A version can be read and built on for as long as retention keeps every update after it. The log itself goes later,
//! and in steps, since it must start with a record that holds a whole state.

use futures_util::future::BoxFuture;

use super::error::{Error, UNREADABLE};
use super::log::Log;
use super::update::Form;
use crate::protocol::Position;
use crate::store::{self, Reader};

/// Where the log may be trimmed, given that retention has released the records before `released`.
pub fn trim_point(reader: Reader, released: Position) -> BoxFuture<'static, Result<Position, store::Error>> {
    Box::pin(async move {
        let earliest = reader.view().earliest;
        match first_needed(reader, released).await {
            Err(Error::Store(error)) => Err(error),
            // A merge rests on a record that has been pruned already.
            found => Ok(found.unwrap_or(earliest).max(earliest)),
        }
    })
}

async fn first_needed(reader: Reader, released: Position) -> Result<Position, Error> {
    let (view, merges, mut log) = (reader.view(), Form::stored(&reader)?.merge_type.merges(), Log(reader));
    let state_before = async |log: &mut Log, end| log.entry_before(end).await.map(|it| it.map_or(0, |it| it.state_at));
    let state_at = state_before(&mut log, released).await?;
    if !merges || state_at <= view.earliest {
        return Ok(state_at);
    }
    // An update that is merged later will need the records that those after its parents were merged with.
    let (mut needed, mut end) = (released, view.tail);
    while end > released {
        let entry = log.entry_before(end).await?.ok_or(UNREADABLE)?;
        (needed, end) = (needed.min(entry.supplement.merged_from.unwrap_or(needed)), entry.state_at);
    }
    state_before(&mut log, needed).await
}
