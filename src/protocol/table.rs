//! The parts of a stream's state that can have very many entries: its producers, and the claims of its forks.
//!
//! They are persistent maps, which share their unchanged nodes. A copy therefore costs nothing, and two copies are
//! compared in time that follows their differences. That lets a store save what changed instead of the whole table.

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

pub type Table<K, V> = OrdMap<K, V>;

/// Each key with its new value, or with `None` if it was removed.
pub type TableChanges<K, V> = Vec<(K, Option<V>)>;

/// What turns `old` into `new`, in the order of the keys.
pub fn changes<K: Clone + Ord, V: Copy + PartialEq>(old: &Table<K, V>, new: &Table<K, V>) -> TableChanges<K, V> {
    let change = |difference: DiffItem<K, V>| match difference {
        DiffItem::Add(key, value) | DiffItem::Update { new: (key, value), .. } => (key.clone(), Some(*value)),
        DiffItem::Remove(key, _) => (key.clone(), None),
    };
    old.diff(new).map(change).collect()
}

/// A copy of `old` with the changes applied.
pub fn with_changes<K: Clone + Ord, V: Copy>(old: &Table<K, V>, changes: &TableChanges<K, V>) -> Table<K, V> {
    let mut new = old.clone();
    for (key, value) in changes {
        match value {
            Some(value) => new.insert(key.clone(), *value),
            None => new.remove(key),
        };
    }
    new
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_changes_between_two_copies_are_exactly_their_differences() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let keys = rng.choice([5u32, 40, 600, 5000]).unwrap();
            let (mut table, mut model) = (Table::new(), BTreeMap::new());
            for _ in 0..8 {
                let (old_table, old_model) = (table.clone(), model.clone());
                let (most_steps, removals_in_four) = (rng.choice([2, 30, keys]).unwrap(), rng.u8(..4));
                for _ in 0..rng.u32(..most_steps) {
                    let (key, value) = (rng.u32(..keys), rng.u8(..3));
                    match rng.u8(..4) < removals_in_four {
                        true => assert_eq!(table.remove(&key), model.remove(&key)),
                        false => assert_eq!(table.insert(key, value), model.insert(key, value)),
                    }
                }
                let differing = (0..keys).filter(|key| old_model.get(key) != model.get(key));
                let expected: Vec<_> = differing.map(|key| (key, model.get(&key).copied())).collect();
                assert_eq!(changes(&old_table, &table), expected, "seed {seed}");
                assert!(with_changes(&old_table, &expected).into_iter().eq(model.clone()), "seed {seed}");
            }
            assert_eq!(postcard::to_stdvec(&table), postcard::to_stdvec(&model), "the stored form is that of a map");
        }
    }
}
