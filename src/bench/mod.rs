//! The loads of the `bench` command, which measure any server of the protocol.
//!
//! A [`Run`] carries out one [`Load`]. It creates its own streams under a random prefix, times requests for a fixed
//! duration, verifies what the server gives back, and deletes the streams. `appends` has the loads that write, `reads`
//! those that catch up, `fan_out` those with live readers, and `steady` the one with a fixed rate of appends. `figures`
//! summarises the rates and latencies.
//!
//! The server often shares a small machine with the load. So a load runs on one thread, and uses the minimal HTTP/1.1
//! client in `connection`, because a general client would use more processor time than the server does.
//!
//! A run fails, and reports no figures, if a message is lost, repeated, damaged or out of order. Setting up, verifying
//! and cleaning up are not part of the measured time.

mod appends;
mod connection;
mod fan_out;
mod figures;
mod reads;
mod steady;

use std::cell::Cell;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use futures_util::future::try_join_all;
use indicatif::ProgressBar;

use self::appends::Shape;
use self::connection::Connection;
pub use self::connection::Server;
use self::fan_out::Audience;
pub use self::figures::Figures;
use crate::client::Failure;

const BYTES: &str = "application/octet-stream";
const JSON: &str = "application/json";
const TEXT: &str = "text/plain";
/// This many connections do the work before and after the measurement, such as creating the streams.
const UNTIMED_CONNECTIONS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Load {
    /// One writer appends 256 bytes at a time
    AppendLone,
    /// 256 writers append to one stream
    AppendHot,
    /// 256 writers append to 1,000 streams
    #[value(name = "append-1k")]
    Append1k,
    /// The same, to 10,000
    #[value(name = "append-10k")]
    Append10k,
    /// The same, to 1,000 streams of JSON
    AppendJson,
    /// 16 writers append 64 KiB at a time
    #[value(name = "append-64kb")]
    Append64kb,
    /// 16 writers append 1 MiB of small JSON messages at a time
    AppendBatches,
    /// 64 clients create streams
    Create,
    /// 256 readers read 1,000 streams of 1 KiB
    ReadSmall,
    /// 8 readers read 16 streams of 4 MiB
    CatchUp,
    /// The same, of JSON
    CatchUpJson,
    /// 20 appends a second reach 1,000 SSE readers
    #[value(name = "fanout-1k")]
    Fanout1k,
    /// 2 appends a second reach 10,000
    #[value(name = "fanout-10k")]
    Fanout10k,
    /// 5,000 appends a second reach a reader each, on 1,000 streams
    Tokens,
    /// 100 appends a second reach one reader
    Delivery,
    /// As append-1k, beside 128 readers that catch up; not run unless it is named
    AppendBesideReaders,
    /// As fanout-1k, to Braid subscribers; not run unless it is named
    FanoutBraid,
    /// 10,000 appends of 1 KiB arrive each second, while streams are deleted; not run unless it is named
    AppendSteady,
}

impl Load {
    pub fn usual() -> impl Iterator<Item = Self> {
        Self::value_variants().iter().copied().take_while(|&load| load != Self::AppendBesideReaders)
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }
}

/// One load's streams, on its servers.
pub struct Run {
    writing: Server,
    /// Another node of a cluster, or else the same.
    reading: Server,
    duration: Duration,
    bar: ProgressBar,
    /// The streams are numbered from zero.
    created: Cell<usize>,
}

impl Run {
    pub fn new(writing: &Server, reading: &Server, duration: Duration, bar: ProgressBar) -> Self {
        let prefix = format!("bench-{:08x}-", fastrand::u32(..));
        Self {
            writing: writing.within(&prefix),
            reading: reading.within(&prefix),
            duration,
            bar,
            created: Cell::new(0),
        }
    }

    pub async fn measure(&self, load: Load) -> Result<Figures, Failure> {
        let shape = |streams, content_type, size| Shape { streams: 0..streams, content_type, size, messages: 1 };
        let audience =
            |streams, readers, appends_per_second| Audience { streams, readers, appends_per_second, is_braid: false };
        match load {
            Load::AppendLone => self.append(shape(1, BYTES, 256), 1).await,
            Load::AppendHot => self.append(shape(1, BYTES, 256), 256).await,
            Load::Append1k => self.append(shape(1000, BYTES, 256), 256).await,
            Load::Append10k => self.append(shape(10_000, BYTES, 256), 256).await,
            Load::AppendJson => self.append(shape(1000, JSON, 256), 256).await,
            Load::Append64kb => self.append(shape(16, BYTES, 64 << 10), 16).await,
            Load::AppendBatches => self.append(Shape { messages: 16 << 10, ..shape(16, JSON, 64) }, 16).await,
            Load::Create => self.create_many().await,
            Load::ReadSmall => self.read(shape(1000, JSON, 256), 4, 256).await,
            Load::CatchUp => self.read(shape(16, BYTES, 1024), 4096, 8).await,
            Load::CatchUpJson => self.read(shape(16, JSON, 1024), 4096, 8).await,
            Load::Fanout1k => self.fan_out(audience(1, 1000, 20)).await,
            Load::Fanout10k => self.fan_out(audience(1, 10_000, 2)).await,
            Load::Tokens => self.fan_out(audience(1000, 1000, 5000)).await,
            Load::Delivery => self.fan_out(audience(1, 1, 100)).await,
            Load::AppendBesideReaders => self.append_beside_readers(shape(1000, BYTES, 256)).await,
            Load::AppendSteady => self.append_steadily().await,
            Load::FanoutBraid => self.fan_out(Audience { is_braid: true, ..audience(1, 1000, 20) }).await,
        }
    }

    pub async fn clean_up(&self) -> Result<(), Failure> {
        let delete = async |connection: &mut Connection, stream| {
            let outcome = connection.call("DELETE", stream, "", None).await;
            outcome.map(drop).or_else(|failure| if connection.head.status == 404 { Ok(()) } else { Err(failure) })
        };
        // An interrupted load has not seen the answers to its last creations.
        let unanswered = if self.created.get() > 0 { UNTIMED_CONNECTIONS } else { 0 };
        self.untimed("deleting", &self.writing, self.created.get() + unanswered, delete).await
    }

    async fn create(&self, streams: &std::ops::Range<usize>, content_type: &str) -> Result<(), Failure> {
        let create = async |connection: &mut Connection, number: usize| {
            self.create_one(connection, streams.start + number, content_type).await
        };
        self.untimed("creating", &self.writing, streams.len(), create).await
    }

    async fn create_one(&self, connection: &mut Connection, stream: usize, content_type: &str) -> Result<(), Failure> {
        connection.call("PUT", stream, "", Some((content_type, &[]))).await?;
        self.created.update(|created| created.max(stream + 1));
        Ok(())
    }

    /// Does each numbered piece of work once.
    async fn untimed(
        &self,
        doing: &'static str,
        server: &Server,
        count: usize,
        work: impl Work,
    ) -> Result<(), Failure> {
        self.bar.set_message(doing);
        run_concurrently(server, UNTIMED_CONNECTIONS.min(count), |number| number < count, work).await.map(drop)
    }

    /// Works for the load's duration, or until `most` pieces are done.
    async fn time(
        &self,
        server: &Server,
        connections: usize,
        most: usize,
        work: impl Work,
    ) -> Result<Figures, Failure> {
        self.bar.set_message("measuring");
        let started = std::cell::OnceCell::new();
        let goes_on =
            |number| (started.get_or_init(Instant::now).elapsed() < self.duration || number == 0) && number < most;
        run_concurrently(server, connections, goes_on, work).await
    }
}

trait Work: AsyncFn(&mut Connection, usize) -> Result<(), Failure> {}

impl<F: AsyncFn(&mut Connection, usize) -> Result<(), Failure>> Work for F {}

/// Each connection takes the next number as soon as it is done with the last.
async fn run_concurrently(
    server: &Server,
    connections: usize,
    goes_on: impl Fn(usize) -> bool,
    work: impl Work,
) -> Result<Figures, Failure> {
    let mut connections = server.connect(connections).await?;
    let (next, started) = (Cell::new(0), Instant::now());
    let work_off = async |connection: &mut Connection| {
        let mut latencies = Vec::new();
        while goes_on(next.get()) {
            let sent_at = Instant::now();
            work(connection, next.replace(next.get() + 1)).await?;
            latencies.push(sent_at.elapsed());
        }
        Ok::<_, Failure>(latencies)
    };
    let latencies = try_join_all(connections.iter_mut().map(work_off)).await?.concat();
    Ok(Figures::new(latencies, connections.iter().map(|connection| connection.body_bytes).sum(), started.elapsed()))
}
