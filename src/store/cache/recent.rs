//! The bytes of one stream that are in memory.

use std::collections::VecDeque;
use std::ops::Range;

use crate::protocol::{Append, Position};
use crate::store::chunk::{Chunk, ChunkView, Chunker, PreparedChunks};

/// Where the next reader is to get the bytes that one has fetched from the backend.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    FromCache,
    /// The kernel has large runs in its own cache, and a socket can take them from there.
    FromFile,
}

#[derive(Debug, Default)]
pub struct Recent {
    sealed: Sealed,
    growing: Chunker,
}

#[derive(Debug, Default)]
struct Sealed {
    chunks: VecDeque<Chunk>,
    bytes: usize,
}

impl Sealed {
    fn push(&mut self, chunk: Chunk) {
        self.bytes += weight(&chunk);
        // Most streams only ever have one chunk, and the default growth would reserve four.
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(1);
        }
        self.chunks.push_back(chunk);
    }

    /// The index of the first chunk that starts at or after `position`.
    fn first_from(&self, position: Position) -> usize {
        self.chunks.partition_point(|chunk| chunk.start < position)
    }
}

impl Recent {
    pub fn push(&mut self, start: Position, append: &Append, prepared: &PreparedChunks) {
        self.growing.push_append(start, append, prepared, &mut |chunk| self.sealed.push(chunk));
    }

    pub fn push_chunk(&mut self, chunk: &Chunk) {
        self.growing.push_chunk(chunk, &mut |chunk| self.sealed.push(chunk));
    }

    pub fn push_imported(&mut self, chunk: Chunk) {
        self.growing.push_or_pass(chunk, &mut |chunk| self.sealed.push(chunk));
    }

    /// Takes back a chunk that has been read from the backend, unless some of its bytes are here already.
    pub fn insert_saved(&mut self, chunk: &Chunk) {
        let (chunks, growing) = (&mut self.sealed.chunks, self.growing.view());
        let index = chunks.partition_point(|held| held.end() <= chunk.start);
        let next_start =
            chunks.get(index).map(|next| next.start).or((growing.start < growing.end()).then_some(growing.start));
        if next_start.is_none_or(|next_start| chunk.end() <= next_start) {
            chunks.reserve_exact(usize::from(chunks.is_empty()));
            chunks.insert(index, chunk.clone());
            self.sealed.bytes += weight(chunk);
        }
    }

    /// The chunk that holds the byte at `position`.
    pub fn find(&self, position: Position) -> Option<ChunkView<'_>> {
        let holds = |chunk: &ChunkView| (chunk.start..chunk.end()).contains(&position);
        Some(self.growing.view()).filter(holds).or_else(|| {
            let index = self.sealed.chunks.partition_point(|chunk| chunk.end() <= position);
            self.sealed.chunks.get(index).map(Chunk::view).filter(holds)
        })
    }

    /// Seals the growing chunk, and returns every chunk from `position` on.
    pub fn seal_from(&mut self, position: Position) -> impl Iterator<Item = &Chunk> {
        self.growing.seal(&mut |chunk| self.sealed.push(chunk));
        self.sealed.chunks.range(self.sealed.first_from(position)..)
    }

    /// Drops the chunks that lie wholly within `range`, oldest first, until `enough` bytes are free.
    pub fn drop_within(&mut self, range: &Range<Position>, enough: usize) {
        let growing = self.growing.view();
        if range.start <= growing.start && growing.end() <= range.end {
            self.growing = Chunker::default();
        }
        let first = self.sealed.first_from(range.start);
        let (mut count, mut freed) = (0, 0);
        for chunk in self.sealed.chunks.range(first..) {
            if chunk.end() > range.end || freed >= enough {
                break;
            }
            count += 1;
            freed += weight(chunk);
        }
        self.sealed.chunks.drain(first..first + count);
        self.sealed.bytes -= freed;
        if self.sealed.chunks.len() < self.sealed.chunks.capacity() / 4 {
            self.sealed.chunks.shrink_to_fit();
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.sealed.bytes + self.growing.heap_bytes()
    }
}

fn weight(chunk: &Chunk) -> usize {
    2 * size_of::<Chunk>() + chunk.data.len() + chunk.boundaries.len()
}
