//! Random operations, and what a stream looks like afterwards, in terms that two stores share.
//!
//! Stream ids depend on the order in which concurrent creations arrive, so only positions are compared.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::protocol::{
    AppendRequest, ContentType, CreateRequest, Expiry, ForkRequest, Life, Name, Position, Producer, Refusal, Retention,
    Start, State, TtlMode,
};
use crate::store::chunk::Boundary;
use crate::store::{Error, Piece, PinnedBytes, Reader, Store};

/// These can be forked and trimmed by request.
const PLAIN: [&str; 4] = ["a", "b", "c", "d"];
/// The sweeper changes these at moments of its own, so no operation may depend on where they start.
const EXPIRING: &str = "expiring";
const RETAINING: &str = "retaining";

/// The names that one client uses.
pub fn names(client: usize) -> impl Iterator<Item = Name> {
    PLAIN.into_iter().chain([EXPIRING, RETAINING]).map(move |leaf| name(client, leaf))
}

fn name(client: usize, leaf: &str) -> Name {
    Name::new(&format!("{client}/{leaf}")).unwrap()
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub name: Name,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    Create(CreateRequest),
    Fork { source: Name, at: Position, sub_offset: u64 },
    Append(AppendRequest),
    Trim(Position),
    Delete,
}

fn content_type(client: usize) -> Option<ContentType> {
    ContentType::new(["application/json", "text/plain"][client % 2]).ok()
}

/// A JSON array, which serves as text too.
fn body(rng: &mut Rng) -> Bytes {
    let most = match rng.u8(..100) {
        0 => 200_000,
        1..10 => 6000,
        _ => 100,
    };
    let messages: Vec<String> = (0..rng.u8(1..4))
        .map(|_| format!("\"{}\"", format!("{:08x}", rng.u32(..)).repeat(rng.usize(..most / 8))))
        .collect();
    format!("[{}]", messages.join(",")).into()
}

impl Operation {
    /// Mostly one that will succeed, going by `mirror`.
    pub async fn random(rng: &mut Rng, client: usize, mirror: &Arc<Store>) -> Self {
        let leaf = rng.choice(["a", "a", "a", "a", "b", "b", "c", "d", EXPIRING, RETAINING]).unwrap();
        let (target, source) = (name(client, leaf), name(client, rng.choice(PLAIN).unwrap()));
        let is_plain = PLAIN.contains(&leaf);
        let existing =
            Observation::take(mirror, &target).await.unwrap().filter(|stream| stream.state.view.life == Life::Live);
        let kind = match (existing, rng.u8(..40)) {
            (None, 0..24)
                if is_plain
                    && source != target
                    && let Some(stream) = Observation::take(mirror, &source).await.unwrap() =>
            {
                Kind::Fork { source, at: stream.some_position(rng), sub_offset: rng.u64(..2) }
            }
            (None, _) | (_, 0) => Kind::Create(Self::creation(rng, client, leaf)),
            (_, 1..3) => Kind::Delete,
            (Some(stream), 3..20) if stream.state.view.closed => Kind::Delete,
            (Some(stream), 3..6) if is_plain => Kind::Trim(stream.some_position(rng)),
            _ => Kind::Append(AppendRequest {
                content_type: content_type(client),
                body: body(rng),
                close: rng.u8(..40) == 0,
                stream_seq: (rng.u8(..10) == 0).then(|| [rng.u8(..)].into()),
                producer: (rng.u8(..4) == 0).then(|| Producer {
                    id: [rng.u8(..2)].into(),
                    epoch: rng.u64(..2),
                    seq: rng.u64(..2),
                }),
                attributes: (rng.u8(..10) == 0)
                    .then(|| ("key".into(), rng.alphabetic().to_string().into()))
                    .into_iter()
                    .collect(),
                only_at: None,
                kind: Default::default(),
            }),
        };
        Self { name: target, kind }
    }

    pub fn delete(name: Name) -> Self {
        Self { name, kind: Kind::Delete }
    }

    fn creation(rng: &mut Rng, client: usize, leaf: &str) -> CreateRequest {
        let retention = Retention { seconds: rng.bool().then(|| rng.u64(1..20)), bytes: Some(rng.u64(1..3000)) };
        CreateRequest {
            content_type: content_type(client),
            body: if rng.bool() { body(rng) } else { Bytes::new() },
            expiry: (leaf == EXPIRING).then(|| Expiry::Ttl { seconds: rng.u64(1..20), mode: TtlMode::Fixed }),
            retention: if leaf == RETAINING { retention } else { Retention::default() },
            ..CreateRequest::default()
        }
    }

    /// The store's answer, which may be a refusal. An error is the disk's.
    pub async fn run(&self, store: &Arc<Store>) -> Result<String, Error> {
        match self.call(store).await {
            Err(Error::Refused(Refusal::Closed { tail: offset } | Refusal::Trimmed { earliest: offset })) => {
                Ok(format!("refused at {}", offset.position))
            }
            Err(Error::Refused(refusal)) => Ok(refusal.to_string()),
            answer => answer,
        }
    }

    async fn call(&self, store: &Arc<Store>) -> Result<String, Error> {
        let offset =
            async |name, position| Ok::<_, Error>(Start::At(store.open(name).await?.config().offset(position)));
        let create = async |request| {
            let created = store.create(&self.name, request).await?;
            Ok(format!("{:?}", (created.is_new, created.tail.position, created.closed)))
        };
        match &self.kind {
            Kind::Create(request) => create(request.clone()).await,
            Kind::Fork { source, at, sub_offset } => {
                let fork = ForkRequest {
                    source: source.clone(),
                    offset: Some(offset(source, *at).await?),
                    sub_offset: *sub_offset,
                };
                create(CreateRequest { fork: Some(fork), ..CreateRequest::default() }).await
            }
            Kind::Append(request) => {
                let appended = store.append(&self.name, request.clone()).await?;
                Ok(format!("{:?}", (appended.tail.position, appended.closed, appended.wrote, appended.producer)))
            }
            Kind::Trim(before) => {
                Ok(store.trim(&self.name, offset(&self.name, *before).await?).await?.position.to_string())
            }
            Kind::Delete => store.delete(&self.name).await.map(|()| "deleted".into()),
        }
    }
}

/// All there is to know of a stream that nobody is writing to.
#[derive(PartialEq)]
pub struct Observation {
    pub state: State,
    is_retaining: bool,
    data: Bytes,
    boundaries: Vec<Boundary>,
}

impl Observation {
    pub async fn take(store: &Arc<Store>, name: &Name) -> Result<Option<Self>, Error> {
        loop {
            match Self::take_once(store, name).await {
                // The sweeper got in between.
                Err(Error::Refused(Refusal::Trimmed { .. })) => {
                    tokio::time::sleep(std::time::Duration::from_millis(1)).await
                }
                taken => return taken,
            }
        }
    }

    async fn take_once(store: &Arc<Store>, name: &Name) -> Result<Option<Self>, Error> {
        let Some(stream) = store.backend.find(name).await? else { return Ok(None) };
        let state = stream.lock().state.clone();
        let kept = match state.view.life {
            Life::Absent => return Ok(None),
            Life::SoftDeleted => 0..0,
            Life::Live => state.view.earliest..state.view.tail,
        };
        let is_retaining = stream.config.retention != Retention::default();
        let mut reader = Reader::new(store.backend.clone(), stream);
        let (data, mut boundaries, mut position) = (reader.read_all(kept.clone()).await?, Vec::new(), kept.start);
        assert!(read_as_page(reader.another(), kept.clone()).await? == data, "{name} reads otherwise from its files");
        while position < kept.end {
            position = reader
                .scan_boundaries(position, |found| {
                    boundaries.extend(found.filter(|boundary| boundary.position > position))
                })
                .await?
                .1
                .end;
        }
        Ok(Some(Self { state, is_retaining, data, boundaries }))
    }

    /// Whether the two are the same, but for trims by retention that either has not got to yet.
    pub fn agrees_with(&self, other: &Self) -> bool {
        if !(self.is_retaining && other.is_retaining) {
            return self == other;
        }
        let [ours, theirs] =
            [self, other].map(|observation| (observation.state.view.tail, observation.state.view.closed));
        ours == theirs && (self.data.ends_with(&other.data) || other.data.ends_with(&self.data))
    }

    fn some_position(&self, rng: &mut Rng) -> Position {
        let boundary = rng.choice(&self.boundaries).map_or(self.state.view.tail, |boundary| boundary.position);
        if rng.u8(..5) == 0 { rng.u64(..=self.state.view.tail) } else { boundary }
    }
}

/// Reads a range as a socket would that can send from files.
async fn read_as_page(mut reader: Reader, range: Range<Position>) -> Result<Vec<u8>, Error> {
    reader.leave_bytes_in_files();
    let (mut page, mut data) = (reader.into_page(range, PinnedBytes::default()).await?, Vec::new());
    while let Some(piece) = page.next_piece().await? {
        data.extend(match piece {
            Piece::Memory(bytes) => bytes,
            Piece::File(range) => page.read(range).await?,
        });
    }
    Ok(data)
}
