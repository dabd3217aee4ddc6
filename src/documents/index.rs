//! Finding a version's record: a copy-on-write hash trie, whose nodes lie in the log itself.
//!
//! Versions join it in batches. Each batch writes new nodes along the paths that it changes, so both that and a lookup
//! touch a handful of nodes in any history that fits on a disk.

use aws_lc_rs::digest;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::error::Error;
use super::log::{self, Log, NodeAddress};
use crate::protocol::Position;

/// How many versions wait in memory before they are indexed.
pub const BATCH: usize = 256;
const LEAF_SLOTS: usize = 32;
const BRANCHES: usize = 16;
/// A branch takes four bits of a hash.
const MAX_DEPTH: usize = 2 * size_of::<Hash>();

/// Short, since the record settles whether a version is the one that is meant.
pub type Hash = [u8; 4];
/// A version's hash, and where its record starts.
pub type Slot = (Hash, Position);

#[derive(Serialize, Deserialize)]
enum Node {
    Leaf(Vec<Slot>),
    Branch(Box<[Option<NodeAddress>; BRANCHES]>),
}

pub fn hash(version: &str) -> Hash {
    digest::digest(&digest::SHA256, version.as_bytes()).as_ref().first_chunk().copied().unwrap_or_default()
}

fn branch(hash: Hash, depth: usize) -> usize {
    (u32::from_le_bytes(hash).unbounded_shr(4 * depth as u32) as usize) % BRANCHES
}

async fn read(log: &mut Log, address: Option<NodeAddress>) -> Result<Node, Error> {
    match address {
        Some(NodeAddress { start, len }) => log.decode(start..start + u64::from(len)).await,
        None => Ok(Node::Leaf(Vec::new())),
    }
}

/// The slots among which a hash would be.
pub async fn leaf_of(log: &mut Log, mut address: Option<NodeAddress>, hash: Hash) -> Result<Vec<Slot>, Error> {
    let mut depth = 0;
    loop {
        match read(log, address).await? {
            Node::Leaf(slots) => return Ok(slots),
            Node::Branch(children) => (address, depth) = (children[branch(hash, depth)], depth + 1),
        }
    }
}

/// New nodes, to be stored at `start`.
pub struct Growth {
    start: Position,
    pub nodes: Vec<u8>,
    pub root: Option<NodeAddress>,
}

impl Growth {
    pub async fn adding(
        log: &mut Log,
        root: Option<NodeAddress>,
        slots: Vec<Slot>,
        start: Position,
    ) -> Result<Self, Error> {
        let mut growth = Self { start, nodes: Vec::new(), root };
        growth.root = Some(growth.add(log, root, slots, 0).await?);
        Ok(growth)
    }

    fn add<'a>(
        &'a mut self,
        log: &'a mut Log,
        address: Option<NodeAddress>,
        mut slots: Vec<Slot>,
        depth: usize,
    ) -> BoxFuture<'a, Result<NodeAddress, Error>> {
        Box::pin(async move {
            let mut children = match read(log, address).await? {
                Node::Branch(children) => children,
                Node::Leaf(known) => {
                    slots.extend(known);
                    if slots.len() <= LEAF_SLOTS || depth == MAX_DEPTH {
                        return self.store(&Node::Leaf(slots));
                    }
                    Box::default()
                }
            };
            for (number, child) in children.iter_mut().enumerate() {
                let share: Vec<Slot> =
                    slots.iter().filter(|(hash, _)| branch(*hash, depth) == number).copied().collect();
                if !share.is_empty() {
                    *child = Some(self.add(log, *child, share, depth + 1).await?);
                }
            }
            self.store(&Node::Branch(children))
        })
    }

    fn store(&mut self, node: &Node) -> Result<NodeAddress, Error> {
        let (start, bytes) = (self.start + self.nodes.len() as u64, log::encode(node)?);
        self.nodes.extend_from_slice(&bytes);
        Ok(NodeAddress { start, len: bytes.len() as u32 })
    }
}
