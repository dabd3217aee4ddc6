//! Reading, writing and merging sorted runs.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::storage::{Catalog, Page, Row, Run};
use crate::store::error::Error;

const PAGE_BYTES: usize = 16 << 10;
/// Runs of about the same size are merged once there are this many.
const MERGE_AT_RUNS: usize = 4;

/// A place in one run, or in rows from memory.
struct Cursor {
    /// The run's id, and those of its pages that follow this one.
    rest: (u64, Range<u64>),
    page: Page,
    index: usize,
}

/// The rows of several runs in one order. Where they have the same key, the newest run counts.
pub struct Merged<'a> {
    catalog: &'a Catalog,
    /// Newest first.
    cursors: Vec<Cursor>,
    /// For each page that has to be fetched.
    timeout: Duration,
}

impl<'a> Merged<'a> {
    /// Starts at the key `from`. `recent` are rows in order that are newer than the runs, and start there too.
    pub async fn open(
        catalog: &'a Catalog,
        (runs, recent): (&[Run], Vec<Row>),
        from: &[u8],
        timeout: Duration,
    ) -> Result<Self, Error> {
        let mut cursors = try_join_all(runs.iter().rev().map(|run| seek(catalog, run, from, timeout))).await?;
        cursors.insert(0, Cursor { rest: (0, 0..0), page: recent.into(), index: 0 });
        Ok(Self { catalog, cursors, timeout })
    }

    pub async fn next(&mut self) -> Result<Option<Row>, Error> {
        for cursor in &mut self.cursors {
            if cursor.index == cursor.page.len()
                && let Some(number) = cursor.rest.1.next()
            {
                (cursor.page, cursor.index) =
                    (self.catalog.page(cursor.rest.0, number, Instant::now() + self.timeout).await?, 0);
            }
        }
        // Of equal keys, this takes the first.
        let least =
            self.cursors.iter().filter_map(|cursor| cursor.page.get(cursor.index)).min_by_key(|(key, _)| key).cloned();
        for cursor in &mut self.cursors {
            cursor.index += usize::from(
                cursor.page.get(cursor.index).is_some_and(|(key, _)| least.as_ref().is_some_and(|it| it.0 == key)),
            );
        }
        Ok(least)
    }
}

/// Finds the first row from a key on, by a binary search of the run's pages.
async fn seek(catalog: &Catalog, run: &Run, from: &[u8], timeout: Duration) -> Result<Cursor, Error> {
    let (mut unsure, mut cursor) = (0..run.pages, Cursor { rest: (run.id, 0..0), page: Page::default(), index: 0 });
    while !unsure.is_empty() {
        let number = if from.is_empty() { unsure.start } else { unsure.start.midpoint(unsure.end) };
        let page = catalog.page(run.id, number, Instant::now() + timeout).await?;
        match page.partition_point(|(key, _)| key < from) {
            index if index == page.len() => unsure.start = number + 1,
            index => {
                unsure.end = if index > 0 { unsure.start } else { number };
                cursor = Cursor { rest: (run.id, number + 1..run.pages), page, index };
            }
        }
    }
    Ok(cursor)
}

/// Writes rows as a run. Removals are left out if the run `is_oldest`, since there is nothing for them to hide.
pub async fn write(rows: Merged<'_>, id: u64, is_oldest: bool) -> Result<Run, Error> {
    let (catalog, timeout) = (rows.catalog, rows.timeout);
    let outcome = write_pages(rows, id, is_oldest).await;
    if let Err(Error::Full(_)) = outcome {
        catalog.purge_run(id, Instant::now() + timeout).await?;
    }
    outcome
}

async fn write_pages(mut rows: Merged<'_>, id: u64, is_oldest: bool) -> Result<Run, Error> {
    let (mut run, mut page, mut bytes) = (Run { id, pages: 0, rows: 0, removals: 0 }, Vec::<(Bytes, bool)>::new(), 0);
    loop {
        let next = rows.next().await?;
        if (next.is_none() && !page.is_empty()) || bytes >= PAGE_BYTES {
            rows.catalog.put_page(id, run.pages, &std::mem::take(&mut page), Instant::now() + rows.timeout).await?;
            (run.pages, bytes) = (run.pages + 1, 0);
        }
        let Some((key, is_there)) = next else { return Ok(run) };
        if is_there || !is_oldest {
            (run.rows, run.removals, bytes) =
                (run.rows + 1, run.removals + u64::from(!is_there), bytes + key.len() + 2);
            page.push((key, is_there));
        }
    }
}

/// Which runs to merge next, among those from `first_idle` on. A row is rewritten only when its run at least
/// doubles, so the work grows with the logarithm of the table's size.
pub fn choose_merge(runs: &[Run], first_idle: usize) -> Option<Range<usize>> {
    let (rows, removals) = runs.iter().fold((0, 0), |(rows, removals), run| (rows + run.rows, removals + run.removals));
    if first_idle == 0 && removals > 0 && 4 * removals >= rows {
        return Some(0..runs.len());
    }
    // The longest series of the newest runs whose oldest is no larger than all the others together.
    let (mut newer_rows, mut start) = (0, None);
    for (index, run) in runs.iter().enumerate().skip(first_idle).rev() {
        start = (run.rows <= newer_rows && runs.len() - index >= MERGE_AT_RUNS).then_some(index).or(start);
        newer_rows += run.rows;
    }
    start.map(|start| start..runs.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_keeps_the_runs_few_and_rewrites_each_row_a_few_times() {
        for seed in 0..20 {
            let (mut rng, mut runs, mut added, mut rewritten) = (fastrand::Rng::with_seed(seed), Vec::new(), 0, 0);
            let run = |rows| Run { id: 0, pages: 0, rows, removals: 0 };
            let largest = rng.choice([1, 10, 5000]).unwrap();
            for step in 0..20_000 {
                let rows = if seed % 2 == 0 { rng.u64(1..=largest) } else { 1 + (20_000 - step) % largest };
                runs.push(run(rows));
                added += rows;
                while let Some(chosen) = choose_merge(&runs, 0) {
                    let rows = runs.drain(chosen).map(|run| run.rows).sum();
                    runs.push(run(rows));
                    rewritten += rows;
                }
                assert!(runs.len() <= 40, "seed {seed}: {} runs", runs.len());
            }
            assert!(rewritten <= 16 * added, "seed {seed}: {rewritten} for {added}");
        }
    }
}
