//! Finding a version's record: a copy-on-write hash trie, whose nodes lie in the log itself.
//!
//! New versions wait in the head, and are added to the trie many at a time. That writes new nodes along the paths that
//! change, and leaves the old ones as they are. A lookup reads a handful of nodes, however long the history is.

use aws_lc_rs::digest;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::error::Error;
use super::log::{self, Log, NodeAddress};
use crate::protocol::Position;

/// How many versions wait in memory before they are indexed.
pub const MAX_UNINDEXED: usize = 256;
const LEAF_POSTINGS: usize = 32;
const BRANCHES: usize = 16;
/// A branch takes four bits of a hash.
const MAX_DEPTH: usize = 2 * size_of::<Hash>();

/// Collisions are harmless, because a lookup compares the version in the record too. So the hash can be short.
pub type Hash = [u8; 4];
/// A version's hash, and where its record starts.
pub type Posting = (Hash, Position);

#[derive(Serialize, Deserialize)]
enum Node {
    Leaf(Vec<Posting>),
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
        Some(NodeAddress { start, len }) => match log.decode(start..start + u64::from(len)).await {
            // A node comes after all of the records that it leads to, so those have been pruned too.
            Err(Error::Pruned) => Ok(Node::Leaf(Vec::new())),
            read => read,
        },
        None => Ok(Node::Leaf(Vec::new())),
    }
}

/// Returns the leaf that holds the postings for this hash, if there are any.
pub async fn leaf_of(log: &mut Log, mut address: Option<NodeAddress>, hash: Hash) -> Result<Vec<Posting>, Error> {
    let mut depth = 0;
    loop {
        match read(log, address).await? {
            Node::Leaf(postings) => return Ok(postings),
            Node::Branch(children) => (address, depth) = (children[branch(hash, depth)], depth + 1),
        }
    }
}

/// The new nodes that add some versions to the index. They must be stored at `start`.
pub struct IndexUpdate {
    start: Position,
    pub nodes: Vec<u8>,
    pub root: Option<NodeAddress>,
}

impl IndexUpdate {
    pub async fn adding(
        log: &mut Log,
        root: Option<NodeAddress>,
        postings: Vec<Posting>,
        start: Position,
    ) -> Result<Self, Error> {
        let mut index_update = Self { start, nodes: Vec::new(), root };
        index_update.root = Some(index_update.add(log, root, postings, 0).await?);
        Ok(index_update)
    }

    fn add<'a>(
        &'a mut self,
        log: &'a mut Log,
        address: Option<NodeAddress>,
        mut postings: Vec<Posting>,
        depth: usize,
    ) -> BoxFuture<'a, Result<NodeAddress, Error>> {
        Box::pin(async move {
            let mut children = match read(log, address).await? {
                Node::Branch(children) => children,
                Node::Leaf(known) => {
                    let earliest = log.0.view().earliest;
                    postings.extend(known.into_iter().filter(|&(_, start)| start >= earliest));
                    if postings.len() <= LEAF_POSTINGS || depth == MAX_DEPTH {
                        return self.store(&Node::Leaf(postings));
                    }
                    Box::default()
                }
            };
            for (number, child) in children.iter_mut().enumerate() {
                let share: Vec<Posting> =
                    postings.iter().filter(|(hash, _)| branch(*hash, depth) == number).copied().collect();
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
