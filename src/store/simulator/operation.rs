//! Random operations.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use super::observation::Observation;
use crate::protocol::{
    AppendRequest, ContentType, CreateRequest, Expiry, ForkRequest, KeyPointers, Life, Name, Position, Producer,
    Refusal, Retention, SettingsUpdate, Start, TtlMode,
};
use crate::store::{Error, NewSnapshot, Store};

/// These can be forked and trimmed by request.
const PLAIN: [&str; 4] = ["a", "b", "c", "d"];
/// The sweeper changes these at moments of its own, so no operation may depend on where they start.
const EXPIRING: &str = "expiring";
const RETAINING: &str = "retaining";
/// These are compacted by key, if they are JSON. The second is a fork of the first, at its tail.
const COMPACTED: &str = "compacted";
const COMPACTED_FORK: &str = "compacted-fork";

/// The names that one client uses.
pub fn names(client: usize) -> impl Iterator<Item = Name> {
    PLAIN.into_iter().chain([EXPIRING, RETAINING, COMPACTED, COMPACTED_FORK]).map(move |leaf| name(client, leaf))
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
    Snapshot { at: Position, body: Bytes, trims: bool },
    Change(SettingsUpdate),
    Delete,
}

fn content_type(client: usize) -> Option<ContentType> {
    ContentType::new(["application/json", "text/plain"][client % 2]).ok()
}

/// A JSON array, which serves as text too. The first element of most messages is a key.
fn body(rng: &mut Rng) -> Bytes {
    let most = match rng.u8(..100) {
        0 => 200_000,
        1..10 => 6000,
        _ => 100,
    };
    let messages: Vec<String> = (0..rng.u8(1..4))
        .map(|_| {
            let key = if rng.u8(..8) == 0 { "null".into() } else { rng.u8(..20).to_string() };
            format!("[{key},\"{}\"]", format!("{:08x}", rng.u32(..)).repeat(rng.usize(..most / 8)))
        })
        .collect();
    format!("[{}]", messages.join(",")).into()
}

impl Operation {
    /// Mostly one that will succeed, going by `mirror`.
    pub async fn random(rng: &mut Rng, client: usize, mirror: &Arc<Store>) -> Self {
        let special = [EXPIRING, RETAINING, COMPACTED, COMPACTED, COMPACTED, COMPACTED_FORK];
        let leaf = *rng.choice(&[&["a", "a", "a", "a", "b", "b", "c", "d"][..], &special].concat()).unwrap();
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
            (None, _)
                if leaf == COMPACTED_FORK
                    && let Some(stream) = Observation::take(mirror, &name(client, COMPACTED)).await.unwrap() =>
            {
                Kind::Fork { source: name(client, COMPACTED), at: stream.state.view.tail, sub_offset: 0 }
            }
            (None, _) | (_, 0) => Kind::Create(Self::creation(rng, client, leaf)),
            (_, 1..3) => Kind::Delete,
            (Some(stream), 3..20) if stream.state.view.closed => Kind::Delete,
            (Some(stream), 3..6) if ![EXPIRING, RETAINING].contains(&leaf) => Kind::Trim(stream.some_position(rng)),
            (Some(stream), 6..10) if leaf != RETAINING => {
                Kind::Snapshot { at: stream.some_position(rng), body: body(rng), trims: rng.u8(..4) == 0 }
            }
            (Some(_), 10..14) if leaf == EXPIRING => {
                let expiry = rng.bool().then(|| Expiry::Ttl { seconds: rng.u64(1..20), mode: TtlMode::Fixed });
                Kind::Change(SettingsUpdate { expiry: Some(expiry), ..SettingsUpdate::default() })
            }
            _ => Kind::Append(AppendRequest {
                method: Default::default(),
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
        let is_compacted = leaf == COMPACTED || (leaf == RETAINING && rng.bool());
        CreateRequest {
            content_type: content_type(client),
            body: if rng.bool() { body(rng) } else { Bytes::new() },
            expiry: (leaf == EXPIRING).then(|| Expiry::Ttl { seconds: rng.u64(1..20), mode: TtlMode::Fixed }),
            retention: if leaf == RETAINING { retention } else { Retention::default() },
            compact_by: KeyPointers::new(["/0"]).ok().filter(|_| is_compacted && client.is_multiple_of(2)),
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
            Kind::Snapshot { at, body, trims } => {
                let offset = store.open(&self.name).await?.config().offset(*at);
                let (content_type, trim_before) = (ContentType::text(), trims.then_some(Start::At(offset)));
                let snapshot = NewSnapshot { offset, content_type, body: body.clone(), trim_before };
                let (is_new, earliest) = store.put_snapshot(&self.name, snapshot).await?;
                Ok(format!("{:?}", (is_new, earliest.position)))
            }
            Kind::Change(settings) => {
                store.change_settings(&self.name, settings.clone(), None).await.map(|_| "changed".into())
            }
            Kind::Delete => store.delete(&self.name).await.map(|()| "deleted".into()),
        }
    }
}
