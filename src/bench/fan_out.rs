//! The loads with live readers. A latency runs from sending an append until one reader has it.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use super::appends::check_failed;
use super::connection::Connection;
use super::steady::wait_until_due;
use super::{Figures, Run, TEXT};
use crate::client::{Cause, Failure};

const MAX_WRITERS: usize = 250;
/// Servers end an SSE response after about a minute.
const MAX_DURATION: Duration = Duration::from_secs(30);
/// For readers, after the last append.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Audience {
    pub streams: usize,
    pub readers: usize,
    pub appends_per_second: u32,
    pub is_braid: bool,
}

impl Run {
    /// An append is `@NUMBER;`, and goes to the streams round-robin.
    pub(super) async fn fan_out(
        &self,
        Audience { streams, readers, appends_per_second, is_braid }: Audience,
    ) -> Result<Figures, Failure> {
        self.create(&(0..streams), TEXT).await?;
        self.bar.set_message("connecting");
        let (server, query) = if is_braid {
            (self.reading.with_field("subscribe: true"), "")
        } else {
            (self.reading.clone(), "?offset=-1&live=sse")
        };
        let mut readers = server.connect(readers).await?;
        try_join_all(
            readers.iter_mut().zip(0..).map(|(reader, number)| reader.begin("GET", number % streams, query, None)),
        )
        .await?;
        let mut writers = self.writing.connect(streams.min(MAX_WRITERS)).await?;

        self.bar.set_message("measuring");
        let (pause, writer_count, started) =
            (Duration::from_secs(1) / appends_per_second, writers.len(), Instant::now());
        let sent_at = vec![Cell::new(started); self.duration.min(MAX_DURATION).div_duration_f64(pause).ceil() as usize];
        let write = async |(writer, first): (&mut Connection, usize)| {
            for number in (first..sent_at.len()).step_by(writer_count) {
                sent_at[number].set(wait_until_due(started + pause * number as u32, number == first).await);
                writer.call("POST", number % streams, "", Some((TEXT, format!("token @{number};").as_bytes()))).await?;
            }
            Ok::<_, Failure>(())
        };
        let read = async |(reader, index): (&mut Connection, usize)| {
            let (mut owed, mut latencies, mut digits) =
                ((index % streams..sent_at.len()).step_by(streams), Vec::new(), None);
            while owed.len() > 0 {
                for byte in reader
                    .piece()
                    .await?
                    .ok_or_else(|| Failure::new(Cause::Other, "a live response has ended; shorten --duration"))?
                {
                    digits = match (byte, digits) {
                        (b'@', _) => Some(0_usize),
                        (b'0'..=b'9', Some(number)) => {
                            Some(number.saturating_mul(10).saturating_add(usize::from(byte - b'0')))
                        }
                        (b';', Some(number)) if owed.next() == Some(number) => {
                            latencies.push(sent_at[number].get().elapsed());
                            None
                        }
                        (_, Some(number)) => {
                            return Err(check_failed(format!("a reader got append {number} out of order")));
                        }
                        (_, None) => None,
                    };
                }
            }
            Ok(latencies)
        };
        let overdue = async {
            try_join_all(writers.iter_mut().zip(0..).map(write)).await?;
            sleep(PATIENCE).await;
            Err(check_failed("an append has not reached all of its readers"))
        };
        let latencies = tokio::select! {
            latencies = try_join_all(readers.iter_mut().zip(0..).map(read)) => latencies?,
            failure = overdue => return failure,
        };
        let took = started.elapsed().max(pause * sent_at.len() as u32);
        Ok(Figures::new(latencies.concat(), readers.iter().map(|reader| reader.body_bytes).sum(), took))
    }
}
