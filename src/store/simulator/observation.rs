//! What a stream looks like, in terms that two stores share.
//!
//! Stream ids depend on the order in which concurrent creations arrive, and the names of attachments on chance. Each
//! store also builds compacted forms at moments of its own. So none of those is compared.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::protocol::{
    Amendment, Change, Key, KeyPointers, Life, Lifetime, Name, OffsetIds, Position, Refusal, Selection, Start, State,
    Timestamp, json,
};
use crate::store::chunk::Boundary;
use crate::store::{Error, Messages, Piece, PinnedBytes, Reader, Selector, Store};

const UNKNOWN_REVISION: u32 = u32::MAX;

/// All there is to know of a stream that nobody is writing to.
#[derive(Clone, PartialEq)]
pub struct Observation {
    pub state: State,
    lifetime: Lifetime,
    snapshots: Vec<(Position, Bytes)>,
    /// For a compacted stream, the messages that a reader from the start is left with, each with its end and its time.
    latest: Vec<(Position, Timestamp, Bytes)>,
    data: Bytes,
    boundaries: Vec<Boundary>,
}

impl Observation {
    pub async fn take(store: &Arc<Store>, name: &Name) -> Result<Option<Self>, Error> {
        for _ in 0..1000 {
            match Self::take_once(store, name).await {
                // The sweeper got in between.
                Err(error) if error.may_be_from_a_new_form() || error == Refusal::SnapshotNotFound.into() => {
                    tokio::time::sleep(std::time::Duration::from_millis(1)).await
                }
                taken => return taken,
            }
        }
        panic!("a part of {name} is missing");
    }

    async fn take_once(store: &Arc<Store>, name: &Name) -> Result<Option<Self>, Error> {
        let Some(stream) = store.backend.find(name).await? else { return Ok(None) };
        let mut state = stream.lock().state.clone();
        let kept = match state.view.life {
            Life::Absent => return Ok(None),
            Life::SoftDeleted => 0..0,
            Life::Live => state.view.earliest..state.view.tail,
        };
        let (lifetime, extras) = (state.lifetime(&stream.config), state.extras.clone());
        state.apply(&Change::Amend(Amendment { extras: Default::default(), trim_before: None, used_at: None }));
        if store.backend.bucket().is_some() && OffsetIds::are_stored_in(&state.attributes) {
            // Storing them may have counted as a revision, so a comparison leaves that out too.
            state.attributes.retain(|key, _| &**key != "offset-ids");
            state.view.revision = UNKNOWN_REVISION;
        }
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
        let (mut snapshots, mut latest) = (Vec::new(), Vec::new());
        for snapshot in extras.snapshots(state.view) {
            let (_, mut body) = store.open_snapshot(&reader, reader.config().offset(snapshot.position)).await?;
            snapshots.push((snapshot.position, body.read_all(0..body.view().tail).await?));
        }
        if let Some(compaction) = &extras.compaction {
            latest = read_latest(&mut reader, &compaction.keys).await?;
        }
        if !lifetime.has_retention() && !kept.is_empty() {
            check_seek(&mut reader, kept.start, &boundaries).await?;
        }
        Ok(Some(Self { state, lifetime, snapshots, latest, data, boundaries }))
    }

    /// Whether the two are the same, but for trims by retention that either has not got to yet.
    pub fn agrees_with(&self, other: &Self) -> bool {
        if !(self.lifetime.has_retention() && other.lifetime.has_retention()) {
            let mut ours = self.clone();
            if ours.state.view.revision == UNKNOWN_REVISION {
                ours.state.view.revision = other.state.view.revision;
            }
            return ours == *other;
        }
        let [ours, theirs] =
            [self, other].map(|observation| (observation.state.view.tail, observation.state.view.closed));
        (ours, self.lifetime, &self.latest) == (theirs, other.lifetime, &other.latest)
            && (self.data.ends_with(&other.data) || other.data.ends_with(&self.data))
    }

    pub fn some_position(&self, rng: &mut Rng) -> Position {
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

/// Reads as a new client would, and drops what later messages supersede.
async fn read_latest(reader: &mut Reader, keys: &KeyPointers) -> Result<Vec<(Position, Timestamp, Bytes)>, Error> {
    let everything = &Selection::default();
    let start = Selector::start_in_form(reader, Start::Earliest, everything).unwrap_or(reader.view().earliest);
    let selected = Selector::new(reader, Start::Earliest, start, everything).await?.select(reader).await?;
    let mut messages = Messages::new(reader, selected.range, selected.form.as_ref()).await?;
    let mut latest = Vec::<(Option<Key>, _)>::new();
    while let Some(message) = messages.next().await? {
        let stored = messages.read(&message).await?;
        let key = keys.key_of(json::message_text(&stored));
        latest.retain(|(earlier, _)| key.is_none() || *earlier != key);
        latest.push((key, (message.range.end, message.time, stored)));
    }
    Ok(latest.into_iter().map(|(_, message)| message).collect())
}

/// Checks a search for the time of the middle append against a scan.
async fn check_seek(reader: &mut Reader, start: Position, boundaries: &[Boundary]) -> Result<(), Error> {
    let appends: Vec<_> = boundaries.iter().filter_map(|boundary| boundary.append_end()).collect();
    assert!(appends.is_sorted_by_key(|append| append.at));
    let time = appends[appends.len() / 2].at;
    let expected = appends.iter().rfind(|append| append.at < time).map_or(start, |append| append.position);
    let selection = Selection { since: Some(time), wants_history: true, ..Selection::default() };
    let selected = Selector::new(reader, Start::Earliest, start, &selection).await?.select(reader).await?;
    assert_eq!(selected.range.start, expected);
    Ok(())
}
