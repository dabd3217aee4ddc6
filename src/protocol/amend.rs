//! Deciding a change to a stream's extras: its settings, its snapshots and its compacted form.

use super::snapshot::KEPT_SNAPSHOTS;
use super::{
    Amendment, Change, CompactedForm, Config, Expiry, Extras, KeyCompaction, KeyPointers, Lease, Moment, Name, Offset,
    Position, Refusal, Snapshot, State, StreamId, Timestamp,
};

/// New values for a stream's settings. `None` leaves one as it is, and `Some(None)` removes it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SettingsUpdate {
    pub expiry: Option<Option<Expiry>>,
    pub retention_seconds: Option<Option<u64>>,
    pub retention_bytes: Option<Option<u64>>,
    pub compact_by: Option<Option<KeyPointers>>,
}

#[derive(Clone, Debug)]
pub enum AmendRequest {
    ChangeSettings {
        settings: SettingsUpdate,
        trim_before: Option<Position>,
    },
    AddSnapshot {
        snapshot: Snapshot,
        lease: Lease,
        trim_before: Option<Position>,
    },
    DropOvertakenSnapshots,
    /// Has an effect only if a rebuild of the compacted form is due, and no other node has begun it.
    BeginRebuild,
    /// `basis` is the compaction that the form was built for.
    ReplaceForm {
        form: CompactedForm,
        lease: Lease,
        basis: KeyCompaction,
    },
    /// For an attachment, whose writer needs more time.
    RenewLease(Lease),
    /// For an attachment, whose owner has been found to be live.
    PlanCheck {
        owner: Option<StreamId>,
        deadline: Option<Timestamp>,
        is_adopted: bool,
    },
}

#[derive(Clone, Debug)]
pub struct Amended {
    pub earliest: Offset,
    pub has_effect: bool,
    /// Whether the stream has taken the attachment that was offered.
    pub has_adopted: bool,
    /// The attachments that the stream has given up or not taken, and that nothing needs any more.
    pub released: Vec<Name>,
}

impl AmendRequest {
    /// The attachment that this request offers for adoption.
    pub fn offered(&self) -> Option<&Name> {
        match self {
            Self::AddSnapshot { snapshot, .. } => Some(&snapshot.body),
            Self::ReplaceForm { form, .. } => Some(&form.name),
            _ => None,
        }
    }

    pub fn decide(&self, config: &Config, state: &State, moment: Moment) -> Result<(Amended, Option<Change>), Refusal> {
        let (mut view, mut extras) = (state.view.live()?, Extras::clone(&state.extras));
        let wanted_trim = self.edit(&mut extras, config, state, moment)?;
        let trim_before = wanted_trim.filter(|&before| before > view.earliest);
        if trim_before.is_some_and(|before| before > extras.trim_limit()) {
            return Err(Refusal::TrimWithNewKeys);
        }
        view.earliest = trim_before.unwrap_or(view.earliest);
        extras.snapshots = extras.snapshots(view).to_vec();

        // A sliding TTL that is set now must not count from an earlier use.
        let used_at = matches!(self, Self::ChangeSettings { .. }).then(|| moment.stamp_after(state.active_at));
        let has_effect = extras != *state.extras || trim_before.is_some() || used_at.is_some();
        let is_kept = |name: &&Name| extras.attachments().any(|kept| kept == *name);
        let known = state.extras.attachments().chain(self.offered());
        let answer = Amended {
            earliest: config.offset(view.earliest),
            has_effect,
            has_adopted: self.offered().iter().any(is_kept),
            released: known.filter(|name| !is_kept(name)).cloned().collect(),
        };
        let change = || Change::Amend(Amendment { extras: extras.to_attributes(), trim_before, used_at });
        Ok((answer, has_effect.then(change)))
    }

    /// Makes the change in `extras`, and returns the trim that goes with it.
    fn edit(
        &self,
        extras: &mut Extras,
        config: &Config,
        state: &State,
        moment: Moment,
    ) -> Result<Option<Position>, Refusal> {
        match self {
            Self::ChangeSettings { settings, trim_before } => {
                settings.edit(extras, config, state, moment.now)?;
                return Ok(*trim_before);
            }
            Self::AddSnapshot { snapshot, lease, trim_before } => {
                config.check_kept(snapshot.position, state.view)?;
                lease.check(moment)?;
                add_snapshot(&mut extras.snapshots, snapshot)?;
                return Ok(*trim_before);
            }
            Self::DropOvertakenSnapshots => {}
            Self::BeginRebuild => {
                let is_due = extras.rebuild_due(config, state.view, moment).is_some_and(|due| due <= moment.now);
                if let Some(compaction) = extras.compaction.as_mut().filter(|_| is_due) {
                    compaction.begin_rebuild(state.view.tail, moment.now);
                }
            }
            Self::ReplaceForm { form, lease, basis } => {
                lease.check(moment)?;
                // Meanwhile the keys may have changed, or somebody else may have built a later form.
                if let Some(compaction) = &mut extras.compaction
                    && (&compaction.keys, compaction.start) == (&basis.keys, basis.start)
                    && compaction.end() < form.end
                {
                    (compaction.form, compaction.changed_at) = (Some(form.clone()), moment.now);
                    compaction.rebuilding_until = Timestamp(0);
                }
            }
            Self::RenewLease(lease) => {
                let owner = extras.owner.as_mut().ok_or(Refusal::NotFound)?;
                owner.lease.check(moment)?;
                owner.lease = *lease;
            }
            Self::PlanCheck { owner: id, deadline, is_adopted } => {
                let mut owner = extras.owner.take().ok_or(Refusal::NotFound)?;
                owner.id = owner.id.or(id.filter(|_| *is_adopted));
                extras.owner = Some(owner.checked(*deadline, *is_adopted, moment.now));
            }
        }
        Ok(None)
    }
}

/// The offset of a snapshot that has been dropped never gets another, so caches may keep the first.
fn add_snapshot(snapshots: &mut Vec<Snapshot>, new: &Snapshot) -> Result<(), Refusal> {
    match snapshots.iter().find(|stored| stored.position == new.position) {
        Some(stored) if stored.has_contents_of(new) => {}
        Some(_) => return Err(Refusal::SnapshotExists),
        None if snapshots.len() >= KEPT_SNAPSHOTS && new.position < snapshots[0].position => {
            return Err(Refusal::SnapshotTooOld);
        }
        None => {
            snapshots.drain(..snapshots.len().saturating_sub(KEPT_SNAPSHOTS - 1));
            snapshots.insert(snapshots.partition_point(|stored| stored.position < new.position), new.clone());
        }
    }
    Ok(())
}

impl SettingsUpdate {
    fn edit(&self, extras: &mut Extras, config: &Config, state: &State, now: Timestamp) -> Result<(), Refusal> {
        let mut lifetime = extras.lifetime(config);
        if let Some(expiry) = self.expiry {
            (lifetime.expiry, lifetime.expiry_set_at) = (expiry, now);
        }
        lifetime.retention.seconds = self.retention_seconds.unwrap_or(lifetime.retention.seconds);
        lifetime.retention.bytes = self.retention_bytes.unwrap_or(lifetime.retention.bytes);
        extras.lifetime = Some(lifetime).filter(|lifetime| *lifetime != config.first_lifetime());
        match &self.compact_by {
            Some(keys) => set_keys(extras, keys.as_ref(), config, state.view.earliest, now),
            None => Ok(()),
        }
    }
}

/// Turns compaction on or off, or gives it other keys.
pub(super) fn set_keys(
    extras: &mut Extras,
    keys: Option<&KeyPointers>,
    config: &Config,
    earliest: Position,
    now: Timestamp,
) -> Result<(), Refusal> {
    match &extras.compaction {
        old if old.as_ref().map(|old| &old.keys) == keys => {}
        Some(old) if old.start < earliest => return Err(Refusal::KeysFixed),
        _ if !config.content_type.is_json() => return Err(Refusal::CompactionNeedsJson),
        _ => extras.compaction = keys.map(|keys| KeyCompaction::new(keys.clone(), earliest, now)),
    }
    Ok(())
}
