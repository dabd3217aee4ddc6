//! A catch-up read or a long-poll that has options, or whose stream has a compacted form.

use std::time::Duration;

use axum::response::Response;
use tokio::time::Instant;

use super::read::{Extent, Read};
use crate::http::headers;
use crate::http::live::long_poll;
use crate::http::request::query::ReadQuery;
use crate::http::response::Problem;
use crate::http::response::assembled::{self, AssembledPage, Assembler};
use crate::protocol::{Position, Start, Until};
use crate::store::{Error, Reader, Selected, Selector};

pub async fn answer(mut read: Read<'_>, position: Position) -> Result<Response, Problem> {
    let (mut selected, assembled) = select(&mut read, position).await?;
    if assembled.is_none() {
        cut_to_page(&mut read.reader, &mut selected, read.app.settings.max_read).await?;
    }
    let offset = |position| headers::offset_value(read.reader.config().offset(position));
    if read.query.selection.since.is_some() {
        read.headers.insert(headers::START_OFFSET, offset(selected.range.start));
    }
    read.headers.extend(selected.form.as_ref().map(|form| (headers::COMPACTED_TO, offset(form.end))));
    let (may_be_cached, variant) = (is_final(&read.query, &selected), variant(&read.query, &selected));
    let Selected { view, range, until, .. } = selected;
    read.answer_with(Extent { view, range, assembled, until, may_be_cached, variant }).await
}

/// A long-poll waits until there is something to say.
async fn select(read: &mut Read<'_>, position: Position) -> Result<(Selected, Option<AssembledPage>), Error> {
    let Read { app, audience, query, start, reader, .. } = read;
    let patience = if query.live.is_some() { app.settings.long_poll_timeout } else { Duration::ZERO };
    let deadline = Instant::now() + audience.within(patience, app.store.now());
    let assembler = Assembler {
        store: &app.store,
        large_reads: &app.large_reads,
        wants_records: query.wants_records,
        counts_messages: false,
        max_bytes: app.settings.max_read.min(assembled::MAX_BYTES) as usize,
    };
    let mut selector = Selector::new(reader, *start, position, &query.selection).await?;
    loop {
        let (selected, page) = assembler.select(&mut selector, reader).await?;
        let (view, left) = (selected.view, deadline.saturating_duration_since(Instant::now()));
        let has_answer = !selected.range.is_empty() || selected.reaches_until() || view.closed;
        if has_answer || left.is_zero() || app.store.is_ending_live_reads() {
            return Ok((selected, page));
        }
        let timeout = selector.time_left(app.store.now()).map_or(left, |until_end| until_end.min(left));
        long_poll::wait(&app.live, timeout, reader, view.tail, view).await;
    }
}

/// The page's end comes first, so that no more messages are counted than it holds.
async fn cut_to_page(reader: &mut Reader, selected: &mut Selected, max_bytes: u64) -> Result<(), Error> {
    selected.cut(reader.page_end(selected.range.clone(), max_bytes).await?, None);
    if let Some(count) = selected.max_messages
        && let Some(end) = reader.end_of_messages(selected.range.clone(), count).await?
    {
        selected.cut(end, Some(count));
    }
    Ok(())
}

/// Whether no later append can change the page, or its `Stream-Up-To-Date`. One without options is cached in any case,
/// as the base protocol says.
fn is_final(query: &ReadQuery, selected: &Selected) -> bool {
    let is_relative = query.selection.until == Some(Until::Offset(Start::Now));
    let is_complete = selected.range.end < selected.view.tail || selected.view.closed || !query.has_options();
    is_complete && !is_relative && selected.form.is_none()
}

fn variant(ReadQuery { selection, wants_records, .. }: &ReadQuery, selected: &Selected) -> String {
    let options = [
        (selection.since.is_some(), ":since"),
        (selection.until.is_some(), ":until"),
        (selection.limit.is_some(), ":limit"),
        (*wants_records, ":records"),
    ];
    let mut variant: String = options.into_iter().filter_map(|(is_given, mark)| is_given.then_some(mark)).collect();
    // Forms by different keys can have the same end.
    variant.extend(selected.form.as_ref().map(|form| format!(":compacted-{}-{}", form.end, form.bytes)));
    variant
}
