//! When a stream next needs maintenance.

use super::draft::deadline;
use super::node::Node;
use super::record::Head;
use crate::protocol::Timestamp;

/// A purge is costly, so a stream that is trimmed all the time gets one only this often.
pub const PURGE_PERIOD_MILLIS: u64 = 5000;

impl Node {
    /// This is for the node that has committed `new` after `old`.
    pub(super) fn schedule_maintenance(&self, old: &Head, new: &Head) {
        let (before, after) = (old.record.state.view, new.record.state.view);
        let frees_space = old.config().is_some() && (before.life != after.life || before.earliest != after.earliest);
        let lost_a_fork = old.config().is_some() && old.record.forks != new.record.forks && after.live().is_err();
        let next_purge = || Timestamp((self.context.clock.now().0 + 1).next_multiple_of(PURGE_PERIOD_MILLIS));
        if let Some(due) = (frees_space || lost_a_fork).then(next_purge).into_iter().chain(self.due(new)).min() {
            self.catalog.schedule(&new.record.name, due);
        }
    }

    /// When the stream expires, or needs upkeep.
    pub(super) fn due(&self, head: &Head) -> Option<Timestamp> {
        let moment = self.context.clock.moment();
        deadline(head, moment).into_iter().chain(head.record.state.upkeep_due(head.config()?, moment)).min()
    }
}
