//! Chunks: the unit in which a stream's bytes are held, in memory and on disk.
//!
//! Beside its bytes, a chunk has marks that say where messages and appends end. A mark is a varint of
//! twice its distance from the previous mark, plus one if an append ends there. In that case a second
//! varint follows: the milliseconds since the chunk's previous append.

use bytes::Bytes;

use crate::protocol::{AppendEnd, Payload, Position, Timestamp, varint};

/// A chunk is sealed at the first end of an append from this size on...
const FULL_BYTES: usize = 64 << 10;
/// ...or at this size, even within a message.
const MAX_BYTES: usize = 256 << 10;

/// The end of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub position: Position,
    /// The commit time, if an append ends here too.
    pub append_at: Option<Timestamp>,
}

impl Mark {
    pub fn append_end(self) -> Option<AppendEnd> {
        self.append_at.map(|at| AppendEnd { position: self.position, at })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub start: Position,
    pub data: Bytes,
    pub marks: Bytes,
}

impl Chunk {
    pub fn end(&self) -> Position {
        self.start + self.data.len() as u64
    }

    pub fn view(&self) -> ChunkView<'_> {
        ChunkView { start: self.start, data: &self.data, marks: &self.marks, sealed: Some(&self.data) }
    }
}

/// A chunk, sealed or still growing.
#[derive(Clone, Copy)]
pub struct ChunkView<'a> {
    pub start: Position,
    data: &'a [u8],
    marks: &'a [u8],
    sealed: Option<&'a Bytes>,
}

impl<'a> ChunkView<'a> {
    pub fn end(self) -> Position {
        self.start + self.data.len() as u64
    }

    /// The bytes between two positions of the chunk. Only those of a growing chunk are copied.
    pub fn bytes(self, from: Position, to: Position) -> Bytes {
        let within = (from - self.start) as usize..(to - self.start) as usize;
        match self.sealed {
            Some(data) => data.slice(within),
            None => Bytes::copy_from_slice(&self.data[within]),
        }
    }

    pub fn marks(self) -> impl Iterator<Item = Mark> + 'a {
        let (mut rest, mut position, mut at) = (self.marks, self.start, Timestamp(0));
        std::iter::from_fn(move || {
            let step = varint::take(&mut rest)?;
            position = position.checked_add(step >> 1)?;
            let ends_append = step & 1 == 1;
            if ends_append {
                at.0 = at.0.checked_add(varint::take(&mut rest)?)?;
            }
            Some(Mark { position, append_at: ends_append.then_some(at) })
        })
    }
}

/// Grows one chunk after another, and hands each to `sealed` when it is full.
#[derive(Debug, Default)]
pub struct Chunker {
    start: Position,
    data: Vec<u8>,
    marks: Vec<u8>,
    marked: Position,
    marked_at: Timestamp,
}

impl Chunker {
    pub fn push_append(&mut self, start: Position, payload: &Payload, at: Timestamp, sealed: &mut impl FnMut(Chunk)) {
        self.continue_at(start, sealed);
        self.data.reserve(payload.data.len().min(MAX_BYTES - self.data.len()));
        for (message, is_last) in payload.messages() {
            self.extend(message, sealed);
            self.mark(Mark { position: self.end(), append_at: is_last.then_some(at) });
        }
        self.seal_if_full(sealed);
    }

    /// Adds a short chunk whole, which is how compaction joins them.
    pub fn push_chunk(&mut self, chunk: &Chunk, sealed: &mut impl FnMut(Chunk)) {
        self.continue_at(chunk.start, sealed);
        self.data.extend_from_slice(&chunk.data);
        chunk.view().marks().for_each(|mark| self.mark(mark));
        self.seal_if_full(sealed);
    }

    pub fn seal(&mut self, sealed: &mut impl FnMut(Chunk)) {
        let Self { start, data, marks, .. } = std::mem::replace(self, Self::starting_at(self.end()));
        if !data.is_empty() {
            sealed(Chunk { start, data: without_slack(data), marks: without_slack(marks) });
        }
    }

    pub fn view(&self) -> ChunkView<'_> {
        ChunkView { start: self.start, data: &self.data, marks: &self.marks, sealed: None }
    }

    pub fn heap_bytes(&self) -> usize {
        self.data.capacity() + self.marks.capacity()
    }

    fn starting_at(start: Position) -> Self {
        Self { start, marked: start, ..Self::default() }
    }

    fn end(&self) -> Position {
        self.view().end()
    }

    fn continue_at(&mut self, start: Position, sealed: &mut impl FnMut(Chunk)) {
        if start != self.end() {
            self.seal(sealed);
            *self = Self::starting_at(start);
        }
    }

    fn seal_if_full(&mut self, sealed: &mut impl FnMut(Chunk)) {
        if self.data.len() >= FULL_BYTES {
            self.seal(sealed);
        }
    }

    /// Seals only when more bytes follow, so that a mark always lands in the chunk of the byte before it.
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

    fn mark(&mut self, mark: Mark) {
        varint::put(&mut self.marks, (mark.position - self.marked) << 1 | u64::from(mark.append_at.is_some()));
        self.marked = mark.position;
        if let Some(at) = mark.append_at {
            varint::put(&mut self.marks, self.marked_at.millis_until(at));
            self.marked_at = self.marked_at.max(at);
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

    fn contents(chunks: &[Chunk]) -> (Vec<u8>, Vec<Mark>) {
        let data = chunks.iter().map(|chunk| &chunk.data[..]).collect::<Vec<_>>().concat();
        (data, chunks.iter().flat_map(|chunk| chunk.view().marks()).collect())
    }

    #[test]
    fn bytes_and_marks_survive_chunking_and_joining() {
        for seed in 0..30 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut chunker, mut chunks) = (Chunker::default(), Vec::new());
            let (mut data, mut marks) = (Vec::new(), Vec::new());
            for append in 0..12 {
                let sizes = [1, 200, FULL_BYTES, MAX_BYTES, MAX_BYTES + 1];
                let mut lengths: Vec<u32> = (0..rng.u8(1..4)).map(|_| rng.choice(sizes).unwrap() as u32).collect();
                let (start, at) = (data.len(), Timestamp(1_700_000_000_000 + append * 300));
                for (index, &length) in lengths.iter().enumerate() {
                    data.extend(vec![rng.u8(..); length as usize]);
                    let append_at = (index + 1 == lengths.len()).then_some(at);
                    marks.push(Mark { position: data.len() as u64, append_at });
                }
                lengths.pop();
                let mut leading = Vec::new();
                lengths.into_iter().for_each(|length| varint::put(&mut leading, length.into()));
                let payload = Payload { data: Bytes::copy_from_slice(&data[start..]), leading_lengths: leading.into() };
                chunker.push_append(start as u64, &payload, at, &mut |chunk| chunks.push(chunk));
                if rng.bool() || append == 11 {
                    chunker.seal(&mut |chunk| chunks.push(chunk));
                }
            }
            assert!(chunks.iter().all(|chunk| chunk.data.len() <= MAX_BYTES));
            assert!(contents(&chunks) == (data, marks), "seed {seed}");

            let (mut joiner, mut joined) = (Chunker::default(), Vec::new());
            chunks.iter().for_each(|chunk| joiner.push_chunk(chunk, &mut |chunk| joined.push(chunk)));
            joiner.seal(&mut |chunk| joined.push(chunk));
            assert!(contents(&joined) == contents(&chunks), "seed {seed}");
        }
    }
}
