//! Routing of changes: the store reports that a stream has changed, and its name reaches each interested subscription.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::patterns::{Patterns, Step};
use crate::protocol::Name;

/// The streams that have changed since a subscription last looked.
#[derive(Default)]
pub struct Inbox {
    pub names: Mutex<BTreeSet<Name>>,
    pub not_empty: Notify,
}

impl Inbox {
    fn add(&self, name: &Name) {
        let mut names = self.names.lock();
        if names.insert(name.clone()) && names.len() == 1 {
            self.not_empty.notify_one();
        }
    }
}

impl PartialEq for Inbox {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// The index from patterns and names to the inboxes of the subscriptions that cover them.
#[derive(Default)]
pub struct Watches {
    patterns: RwLock<Patterns<Arc<Inbox>>>,
    has_any: AtomicBool,
    /// The ids whose logs have changed in a shared store.
    pub logs: Inbox,
}

impl Watches {
    /// The store calls this for every change, so it takes no lock while there is no subscription.
    pub fn report(&self, name: &Name) {
        if self.has_any.load(SeqCst) && !name.is_reserved() {
            self.patterns.read().matching(name.as_str()).for_each(|inbox| inbox.add(name));
        }
    }

    pub fn report_log(&self, id: &str) {
        self.logs.add(&Name::stored(id));
    }

    pub fn set<'a>(&self, steps: impl Iterator<Item = Step<'a>>, inbox: &Arc<Inbox>, is_on: bool) {
        let mut patterns = self.patterns.write();
        if is_on {
            patterns.insert(steps, inbox.clone())
        } else {
            patterns.remove(steps, inbox)
        }
        self.has_any.store(!patterns.is_empty(), SeqCst);
    }
}
