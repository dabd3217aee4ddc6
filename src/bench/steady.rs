//! The load with a fixed rate of arrival, which shows the pauses that a load of waiting clients hides.
//!
//! Most appends go to short-lived streams, and each generation of those is deleted while the next is written. A server
//! thus has to reclaim space during the run, from files that still hold the data of the long-lived streams.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use tokio::time::{Instant, sleep, sleep_until};

use super::appends::Shape;
use super::connection::Connection;
use super::{BYTES, Figures, Run};
use crate::client::Failure;

const APPENDS_PER_SECOND: u32 = 10_000;
const WRITERS: usize = 250;
/// The long-lived streams, and each generation, are this many.
const STREAMS: usize = 100;
const GENERATIONS: usize = 6;
/// One append in this many goes to a long-lived stream.
const LONG_LIVED_SHARE: usize = 4;

/// Waits until a request is due, and returns when its latency starts. The wait for an earlier request on the same
/// connection counts, and a timer's lateness does not.
pub async fn wait_until_due(due: Instant, is_first: bool) -> Instant {
    if !is_first && Instant::now() > due {
        return due;
    }
    sleep_until(due).await;
    Instant::now()
}

impl Run {
    pub(super) async fn append_steadily(&self) -> Result<Figures, Failure> {
        // The long-lived streams come first.
        let shape = |index| Shape {
            streams: index * STREAMS..(index + 1) * STREAMS,
            content_type: BYTES,
            size: 1024,
            messages: 1,
        };
        let sets: Vec<_> = (0..=GENERATIONS).map(shape).map(|shape| (shape.sent(), shape)).collect();
        self.create(&(0..sets.len() * STREAMS), BYTES).await?;
        let (mut writers, mut deleters) = (self.writing.connect(WRITERS).await?, self.writing.connect(1).await?);

        self.bar.set_message("measuring");
        let (pause, started) = (Duration::from_secs(1) / APPENDS_PER_SECOND, Instant::now());
        let count = self.duration.div_duration_f64(pause).ceil() as usize;
        let generation_of = |number: usize| 1 + number * GENERATIONS / count;
        // The number that each writer has come to.
        let progress: Vec<_> = (0..WRITERS).map(Cell::new).collect();
        let write = async |(writer, first): (&mut Connection, usize)| {
            let mut latencies = Vec::new();
            for number in (first..count).step_by(WRITERS) {
                let sent_at = wait_until_due(started + pause.mul_f64(number as f64), number == first).await;
                let is_long_lived = (number / STREAMS).is_multiple_of(LONG_LIVED_SHARE);
                let (sent, shape) = &sets[if is_long_lived { 0 } else { generation_of(number) }];
                shape.append(writer, number, sent).await?;
                latencies.push(sent_at.elapsed());
                progress[first].set(number + WRITERS);
            }
            Ok::<_, Failure>(latencies)
        };
        let delete = async |deleter: &mut Connection| {
            for (generation, (_, shape)) in sets.iter().enumerate().take(GENERATIONS).skip(1) {
                while progress.iter().any(|next| generation_of(next.get()) <= generation) {
                    sleep(Duration::from_millis(100)).await;
                }
                for stream in shape.streams.clone() {
                    deleter.call("DELETE", stream, "", None).await?;
                }
            }
            Ok(())
        };
        let writing = try_join_all(writers.iter_mut().zip(0..).map(write));
        let (latencies, _) = try_join(writing, try_join_all(deleters.iter_mut().map(delete))).await?;
        let bytes = writers.iter().map(|writer| writer.body_bytes).sum();
        let figures = Figures::new(latencies.concat(), bytes, started.elapsed());
        for (sent, shape) in [&sets[0], &sets[GENERATIONS]] {
            self.verify(shape, sent).await?;
        }
        Ok(figures)
    }
}
