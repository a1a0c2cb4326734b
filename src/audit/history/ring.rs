//! A ring of packed decisions, bounded in bytes. The oldest make room for the newest.
//!
//! Decisions are appended to large chunks, so that a request allocates and frees nothing here, and a
//! reader can take a copy of the whole ring at once.

use crate::config::ConfigSources;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

const CHUNK_BYTES: usize = 32 << 10;
/// The memory of a chunk's index is counted as if its decisions were of the smallest size.
const INDEX_BYTES: usize = 8 << 10;

#[derive(Clone)]
struct Indexed {
    sequence: u64,
    bytes: Range<usize>,
    sources: Weak<ConfigSources>,
}

struct Chunk {
    bytes: Vec<u8>,
    index: Vec<Indexed>,
}

/// One decision in a ring.
pub struct Kept<'a> {
    /// Orders the decisions of all rings.
    pub sequence: u64,
    pub packed: &'a [u8],
    pub sources: &'a Weak<ConfigSources>,
}

#[derive(Clone)]
pub struct Ring {
    chunks: VecDeque<Arc<Chunk>>,
    bytes: usize,
    max_bytes: usize,
    dropped: u64,
    pushed: u64,
}

/// Unlike a derived one, this keeps the room that is left.
impl Clone for Chunk {
    fn clone(&self) -> Self {
        let mut bytes = Vec::with_capacity(self.bytes.capacity());
        bytes.extend_from_slice(&self.bytes);
        Self { bytes, index: self.index.clone() }
    }
}

impl Chunk {
    fn memory(&self) -> usize {
        self.bytes.capacity() + INDEX_BYTES
    }
}

impl Ring {
    pub fn new(max_bytes: usize) -> Self {
        Self { chunks: VecDeque::new(), bytes: 0, max_bytes, dropped: 0, pushed: 0 }
    }

    pub fn push(&mut self, sequence: u64, packed: &[u8], sources: Weak<ConfigSources>) {
        let room = self.chunks.back().map_or(0, |last| last.bytes.capacity() - last.bytes.len());
        if room < packed.len() {
            self.add_chunk(packed.len().max(CHUNK_BYTES));
        }
        if let Some(Chunk { bytes, index }) = self.chunks.back_mut().map(Arc::make_mut) {
            index.push(Indexed {
                sequence,
                bytes: bytes.len()..bytes.len() + packed.len(),
                sources,
            });
            bytes.extend_from_slice(packed);
            self.pushed += 1;
        }
    }

    fn add_chunk(&mut self, capacity: usize) {
        let new = Chunk {
            bytes: Vec::with_capacity(capacity),
            index: Vec::with_capacity(INDEX_BYTES / size_of::<Indexed>()),
        };
        self.bytes += new.memory();
        while self.bytes > self.max_bytes
            && let Some(oldest) = self.chunks.pop_front()
        {
            self.bytes = self.bytes.saturating_sub(oldest.memory());
            self.dropped += oldest.index.len() as u64;
        }
        self.chunks.push_back(Arc::new(new));
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub fn pushed(&self) -> u64 {
        self.pushed
    }

    /// Those that are still kept of the decisions after the first `passed`.
    pub fn after(&self, passed: u64) -> impl Iterator<Item = Kept<'_>> {
        let all = self.chunks.iter().flat_map(|chunk| {
            chunk.index.iter().map(|Indexed { sequence, bytes, sources }| Kept {
                sequence: *sequence,
                packed: chunk.bytes.get(bytes.clone()).unwrap_or_default(),
                sources,
            })
        });
        all.skip(usize::try_from(passed.saturating_sub(self.dropped)).unwrap_or(usize::MAX))
    }
}
