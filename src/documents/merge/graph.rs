//! Which update was made on which: the graph of a merger's versions.

use std::collections::BTreeMap;

/// An update, numbered in the order in which it was added. So its parents have lower numbers.
pub type Node = usize;

#[derive(Default)]
pub struct Graph {
    parents: Vec<Box<[Node]>>,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.parents.len()
    }

    pub fn add(&mut self, parents: &[Node]) -> Node {
        self.parents.push(parents.into());
        self.parents.len() - 1
    }

    /// The updates that only the first version includes, and those that only the second does. It walks back from both
    /// until what is left is common, so it costs about as much as they differ.
    pub fn difference(&self, first: &[Node], second: &[Node]) -> [Vec<Node>; 2] {
        const BOTH: u8 = 3;
        // For each update to be visited, a bit for each version that includes it.
        let (mut pending, mut unshared, mut only) = (BTreeMap::<Node, u8>::new(), 0_usize, [Vec::new(), Vec::new()]);
        let mark = |pending: &mut BTreeMap<Node, u8>, unshared: &mut usize, nodes: &[Node], sides: u8| {
            for &node in nodes {
                let known = pending.entry(node).or_default();
                *unshared -= usize::from(!matches!(*known, 0 | BOTH));
                *known |= sides;
                *unshared += usize::from(*known != BOTH);
            }
        };
        mark(&mut pending, &mut unshared, first, 1);
        mark(&mut pending, &mut unshared, second, 2);
        while unshared > 0
            && let Some((node, sides)) = pending.pop_last()
        {
            if sides != BOTH {
                unshared -= 1;
                only[usize::from(sides) - 1].push(node);
            }
            mark(&mut pending, &mut unshared, &self.parents[node], sides);
        }
        only
    }
}
