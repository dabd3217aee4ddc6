//! Chunks: the unit in which a stream's bytes are held, in memory and in storage.
//!
//! Beside its bytes, a chunk has boundaries, which say where messages and appends end. A boundary is a varint of
//! twice its distance from the previous one, plus one if an append ends there. In that case a second varint follows:
//! the milliseconds since the chunk's previous append, or since the Unix epoch for its first.

use std::ops::Range;

use bytes::Bytes;

use crate::protocol::{Append, AppendEnd, Change, ImportStep, Payload, Position, Timestamp, varint};

/// A chunk is sealed at the first end of an append from this size on. A chunk of small appends then stays under 64 KiB,
/// which is the most that the kernel sends as one unit. A few bytes more would nearly double the cost of sending it.
const FULL_BYTES: usize = 62 << 10;
/// A chunk is sealed at this size even within a message.
const MAX_BYTES: usize = 256 << 10;

/// The end of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Boundary {
    pub position: Position,
    /// The commit time, if an append ends here too.
    pub append_at: Option<Timestamp>,
}

impl Boundary {
    pub fn append_end(self) -> Option<AppendEnd> {
        self.append_at.map(|at| AppendEnd { position: self.position, at })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub start: Position,
    pub data: Bytes,
    pub boundaries: Bytes,
}

impl Chunk {
    pub fn end(&self) -> Position {
        self.start + self.data.len() as u64
    }

    pub fn view(&self) -> ChunkView<'_> {
        ChunkView { start: self.start, data: &self.data, boundaries: &self.boundaries, sealed: Some(&self.data) }
    }
}

/// A chunk, sealed or still growing.
#[derive(Clone, Copy)]
pub struct ChunkView<'a> {
    pub start: Position,
    data: &'a [u8],
    boundaries: &'a [u8],
    sealed: Option<&'a Bytes>,
}

impl<'a> ChunkView<'a> {
    pub fn end(self) -> Position {
        self.start + self.data.len() as u64
    }

    /// The chunk's bytes as one shared buffer, unless it is still growing.
    pub fn sealed_data(self) -> Option<&'a Bytes> {
        self.sealed
    }

    /// A measure of how long it takes to go through the boundaries.
    pub fn boundary_bytes(self) -> usize {
        self.boundaries.len()
    }

    /// The bytes between two positions of the chunk. Only those of a growing chunk are copied.
    pub fn bytes(self, from: Position, to: Position) -> Bytes {
        let within = (from - self.start) as usize..(to - self.start) as usize;
        match self.sealed {
            Some(data) => data.slice(within),
            None => Bytes::copy_from_slice(&self.data[within]),
        }
    }

    /// A copy of the part between two positions of the chunk.
    pub fn part(self, range: Range<Position>) -> Chunk {
        if range == (self.start..self.end()) {
            return Chunk {
                start: self.start,
                data: self.bytes(self.start, self.end()),
                boundaries: self.boundaries.to_vec().into(),
            };
        }
        let mut chunker = Chunker::starting_at(range.start);
        let within = |boundary: &Boundary| (range.start + 1..=range.end).contains(&boundary.position);
        self.boundaries().filter(within).for_each(|boundary| chunker.add_boundary(boundary));
        Chunk { start: range.start, data: self.bytes(range.start, range.end), boundaries: chunker.boundaries.into() }
    }

    /// Whether all boundaries can be decoded, and each follows a byte of the chunk that no other does.
    pub fn is_well_formed(self) -> bool {
        let mut chunker = Chunker::starting_at(self.start);
        let is_in_order = self.boundaries().all(|boundary| {
            let is_next = (chunker.last_boundary + 1..=self.end()).contains(&boundary.position);
            is_next.then(|| chunker.add_boundary(boundary)).is_some()
        });
        is_in_order && chunker.boundaries == self.boundaries && !self.data.is_empty()
    }

    pub fn boundaries(self) -> impl Iterator<Item = Boundary> + 'a {
        let (mut rest, mut position, mut at) = (self.boundaries, self.start, Timestamp(0));
        std::iter::from_fn(move || {
            let step = varint::take(&mut rest)?;
            position = position.checked_add(step >> 1)?;
            let ends_append = step & 1 == 1;
            if ends_append {
                at.0 = at.0.checked_add(varint::take(&mut rest)?)?;
            }
            Some(Boundary { position, append_at: ends_append.then_some(at) })
        })
    }
}

/// A large append, cut into chunks before its position and time are known. Cutting takes time in proportion to the
/// data, so it is done on a worker thread and under no lock. The default stands for an append that is not prepared.
#[derive(Clone, Debug, Default)]
pub struct PreparedChunks(Vec<Chunk>);

impl PreparedChunks {
    pub const NONE: &Self = &Self(Vec::new());

    pub fn new(payload: &Payload) -> Self {
        let (mut chunker, mut chunks) = (Chunker::default(), Vec::new());
        chunker.push_payload(0, payload, Timestamp(0), &mut |chunk| chunks.push(chunk));
        chunker.seal(&mut |chunk| chunks.push(chunk));
        Self(chunks)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The chunks of an append that starts at `start`, and is stamped `at`.
    pub fn placed(&self, start: Position, at: Timestamp) -> impl Iterator<Item = Chunk> {
        (1..).zip(&self.0).map(move |(number, chunk)| {
            let mut chunk = Chunk { start: start + chunk.start, ..chunk.clone() };
            if number == self.0.len() {
                // The last byte is the time of zero that `new` gave the append.
                let mut boundaries = chunk.boundaries[..chunk.boundaries.len() - 1].to_vec();
                varint::put(&mut boundaries, at.0);
                chunk.boundaries = without_slack(boundaries);
            }
            chunk
        })
    }
}

/// The chunks that a change imports, if it does.
pub fn imported_by(change: &Change) -> impl Iterator<Item = Chunk> {
    let (start, chunks) = match change {
        Change::Import(ImportStep::Data { start, chunks }) => (*start, &chunks[..]),
        _ => (0, &[][..]),
    };
    chunks.iter().scan(start, |end, (data, boundaries)| {
        let start = std::mem::replace(end, *end + data.len() as u64);
        Some(Chunk { start, data: data.clone(), boundaries: boundaries.clone() })
    })
}

/// The data of the one append that these chunks hold.
pub fn payload_of(chunks: &[Chunk]) -> Payload {
    let (mut leading_lengths, mut start) = (Vec::new(), chunks.first().map_or(0, |first| first.start));
    for end in chunks.iter().flat_map(|chunk| chunk.view().boundaries()).filter(|end| end.append_at.is_none()) {
        varint::put(&mut leading_lengths, end.position - std::mem::replace(&mut start, end.position));
    }
    let data = chunks.iter().map(|chunk| &chunk.data[..]).collect::<Vec<_>>().concat();
    Payload { data: data.into(), leading_lengths: leading_lengths.into() }
}

/// Grows one chunk after another, and hands each to `sealed` when it is full.
#[derive(Debug, Default)]
pub struct Chunker {
    start: Position,
    data: Vec<u8>,
    boundaries: Vec<u8>,
    last_boundary: Position,
    last_append_at: Timestamp,
}

impl Chunker {
    /// Adds an append's data, which starts at `start`. If `prepared` has chunks, they are that data.
    pub fn push_append(
        &mut self,
        start: Position,
        append: &Append,
        prepared: &PreparedChunks,
        sealed: &mut impl FnMut(Chunk),
    ) {
        if prepared.0.is_empty() {
            self.push_payload(start, &append.payload, append.at, sealed);
        } else {
            self.seal(sealed);
            prepared.placed(start, append.at).for_each(sealed);
        }
    }

    fn push_payload(&mut self, start: Position, payload: &Payload, at: Timestamp, sealed: &mut impl FnMut(Chunk)) {
        self.continue_at(start, at, sealed);
        self.data.reserve(payload.data.len().min(MAX_BYTES - self.data.len()));
        for (message, is_last) in payload.messages() {
            self.extend(message, sealed);
            self.add_boundary(Boundary { position: self.end(), append_at: is_last.then_some(at) });
        }
        self.seal_if_full(sealed);
    }

    /// Adds a chunk without splitting it, so the result can exceed `MAX_BYTES` unless the chunk is short. Compaction
    /// and the NATS backend join chunks in this way.
    pub fn push_chunk(&mut self, chunk: &Chunk, sealed: &mut impl FnMut(Chunk)) {
        let first_append_at = chunk.view().boundaries().find_map(|boundary| boundary.append_at);
        self.continue_at(chunk.start, first_append_at.unwrap_or(self.last_append_at), sealed);
        self.data.extend_from_slice(&chunk.data);
        chunk.view().boundaries().for_each(|boundary| self.add_boundary(boundary));
        self.seal_if_full(sealed);
    }

    /// Joins a chunk with its neighbours if it is short, and otherwise passes it on as it is. So no chunk grows beyond
    /// `MAX_BYTES`, however often it comes this way.
    pub fn push_or_pass(&mut self, chunk: Chunk, sealed: &mut impl FnMut(Chunk)) {
        if chunk.data.len() < FULL_BYTES {
            return self.push_chunk(&chunk, sealed);
        }
        self.seal(sealed);
        sealed(chunk);
    }

    pub fn seal(&mut self, sealed: &mut impl FnMut(Chunk)) {
        let Self { start, data, boundaries, .. } = std::mem::replace(self, Self::starting_at(self.end()));
        if !data.is_empty() {
            sealed(Chunk { start, data: without_slack(data), boundaries: without_slack(boundaries) });
        }
    }

    pub fn view(&self) -> ChunkView<'_> {
        ChunkView { start: self.start, data: &self.data, boundaries: &self.boundaries, sealed: None }
    }

    pub fn heap_bytes(&self) -> usize {
        self.data.capacity() + self.boundaries.capacity()
    }

    fn starting_at(start: Position) -> Self {
        Self { start, last_boundary: start, ..Self::default() }
    }

    fn end(&self) -> Position {
        self.view().end()
    }

    /// Starts a new chunk after a gap, and when the clock has been set back, since times in a chunk only go forward.
    fn continue_at(&mut self, start: Position, at: Timestamp, sealed: &mut impl FnMut(Chunk)) {
        if start != self.end() || at < self.last_append_at {
            self.seal(sealed);
            *self = Self::starting_at(start);
        }
    }

    fn seal_if_full(&mut self, sealed: &mut impl FnMut(Chunk)) {
        if self.data.len() >= FULL_BYTES {
            self.seal(sealed);
        }
    }

    /// Seals only when more bytes follow, so that a boundary always lands in the chunk of the byte before it.
    fn extend(&mut self, mut bytes: &[u8], sealed: &mut impl FnMut(Chunk)) {
        while !bytes.is_empty() {
            if self.data.len() >= MAX_BYTES {
                self.seal(sealed);
            }
            let (fits, rest) = bytes.split_at(bytes.len().min(MAX_BYTES - self.data.len()));
            self.data.extend_from_slice(fits);
            bytes = rest;
        }
    }

    fn add_boundary(&mut self, boundary: Boundary) {
        varint::put(
            &mut self.boundaries,
            (boundary.position - self.last_boundary) << 1 | u64::from(boundary.append_at.is_some()),
        );
        self.last_boundary = boundary.position;
        if let Some(at) = boundary.append_at {
            varint::put(&mut self.boundaries, self.last_append_at.millis_until(at));
            self.last_append_at = self.last_append_at.max(at);
        }
    }
}

/// Copies rather than shrinks, since an allocator may keep a shrunk block whole.
fn without_slack(bytes: Vec<u8>) -> Bytes {
    if bytes.capacity() - bytes.len() > bytes.len() / 16 { Bytes::copy_from_slice(&bytes) } else { bytes.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(chunks: &[Chunk]) -> (Vec<u8>, Vec<Boundary>) {
        let data = chunks.iter().map(|chunk| &chunk.data[..]).collect::<Vec<_>>().concat();
        (data, chunks.iter().flat_map(|chunk| chunk.view().boundaries()).collect())
    }

    #[test]
    fn bytes_and_boundaries_survive_chunking_and_joining() {
        for seed in 0..30 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut chunker, mut chunks) = (Chunker::default(), Vec::new());
            let (mut data, mut boundaries) = (Vec::new(), Vec::new());
            for number in 0..12 {
                let sizes = [1, 200, FULL_BYTES, MAX_BYTES, MAX_BYTES + 1];
                let mut lengths: Vec<u32> = (0..rng.u8(1..4)).map(|_| rng.choice(sizes).unwrap() as u32).collect();
                let (start, at) = (data.len(), Timestamp(1_700_000_000_000 + rng.u64(..3000)));
                for (index, &length) in lengths.iter().enumerate() {
                    data.extend(vec![rng.u8(..); length as usize]);
                    let append_at = (index + 1 == lengths.len()).then_some(at);
                    boundaries.push(Boundary { position: data.len() as u64, append_at });
                }
                lengths.pop();
                let mut leading = Vec::new();
                lengths.into_iter().for_each(|length| varint::put(&mut leading, length.into()));
                let payload = Payload { data: Bytes::copy_from_slice(&data[start..]), leading_lengths: leading.into() };
                let prepared = if rng.u8(..3) == 0 { PreparedChunks::new(&payload) } else { Default::default() };
                let alone: Vec<_> = PreparedChunks::new(&payload).placed(start as u64, at).collect();
                assert!(payload_of(&alone) == payload, "seed {seed}");
                let append = Append { at, payload, ..Append::default() };
                chunker.push_append(start as u64, &append, &prepared, &mut |chunk| chunks.push(chunk));
                if rng.bool() || number == 11 {
                    chunker.seal(&mut |chunk| chunks.push(chunk));
                }
            }
            assert!(chunks.iter().all(|chunk| chunk.data.len() <= MAX_BYTES));
            assert!(contents(&chunks) == (data, boundaries), "seed {seed}");

            let (mut joiner, mut joined) = (Chunker::default(), Vec::new());
            chunks.iter().for_each(|chunk| joiner.push_chunk(chunk, &mut |chunk| joined.push(chunk)));
            joiner.seal(&mut |chunk| joined.push(chunk));
            assert!(contents(&joined) == contents(&chunks), "seed {seed}");
        }
    }
}
