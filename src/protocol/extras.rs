//! Extras: the parts of a stream's state that most streams lack.
//!
//! They are stored as JSON in one of the stream's attributes. So a stream without them is stored as it always was, and
//! a field can be added without a new encoding of every stream.

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Attributes, CompactedForm, Config, KeyCompaction, Lifetime, Moment, Name, Owner, Position, Snapshot};
use super::{Timestamp, View};

const ATTRIBUTE: &str = "extras";

static NONE: Extras = Extras { lifetime: None, snapshots: Vec::new(), compaction: None, owner: None };

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Extras {
    /// Replaces the lifetime that the stream was created with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) lifetime: Option<Lifetime>,
    /// In the order of their positions. Retention may have overtaken the first few.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) snapshots: Vec<Snapshot>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compaction: Option<KeyCompaction>,
    /// Only an attachment has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<Owner>,
}

impl Extras {
    pub fn of_attachment(owner: Owner) -> Self {
        Self { owner: Some(owner), ..Self::default() }
    }

    /// What a fork at `position` inherits, with the names of the source's attachments.
    pub fn up_to(&self, position: Position, view: View) -> Self {
        let snapshots = self.snapshots(view).iter().take_while(|snapshot| snapshot.position <= position);
        let compaction = self.compaction.clone().map(|compaction| KeyCompaction {
            form: compaction.form.filter(|form| form.end <= position),
            ..compaction
        });
        Self { snapshots: snapshots.cloned().collect(), compaction, ..Self::default() }
    }

    pub fn lifetime(&self, config: &Config) -> Lifetime {
        self.lifetime.unwrap_or_else(|| config.first_lifetime())
    }

    /// The snapshots from which a reader can go on, oldest first.
    pub fn snapshots(&self, view: View) -> &[Snapshot] {
        &self.snapshots[self.snapshots.partition_point(|snapshot| snapshot.position < view.earliest)..]
    }

    /// Whether a trim has passed the positions of some, which have yet to be dropped.
    pub fn has_overtaken_snapshots(&self, view: View) -> bool {
        self.snapshots.first().is_some_and(|oldest| oldest.position < view.earliest)
    }

    pub fn form(&self) -> Option<&CompactedForm> {
        self.compaction.as_ref()?.form.as_ref()
    }

    /// Where a reader can start, if it accepts the compacted form in place of the history that has been trimmed.
    pub fn first_readable(&self, view: View) -> Position {
        self.compaction.as_ref().map_or(view.earliest, |compaction| compaction.start)
    }

    /// No trim may pass this position.
    pub fn trim_limit(&self) -> Position {
        self.compaction.as_ref().map_or(Position::MAX, KeyCompaction::end)
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Name> {
        self.snapshots.iter().map(|snapshot| &snapshot.body).chain(self.form().map(|form| &form.name))
    }

    pub fn attachments_mut(&mut self) -> impl Iterator<Item = &mut Name> {
        let form = self.compaction.as_mut().and_then(|compaction| compaction.form.as_mut());
        self.snapshots.iter_mut().map(|snapshot| &mut snapshot.body).chain(form.map(|form| &mut form.name))
    }

    /// Whether every position in them lies within a stream that ends at `tail`, and in order.
    pub(super) fn fit_within(&self, tail: Position) -> bool {
        let compaction = self.compaction.as_ref().is_none_or(|it| it.start <= it.end() && it.end() <= tail);
        compaction && self.snapshots.iter().map(|snapshot| snapshot.position).chain([tail]).is_sorted()
    }

    /// When the store next has work to do on them.
    pub(super) fn due(&self, config: &Config, view: View, moment: Moment) -> Option<Timestamp> {
        let overtaken = self.has_overtaken_snapshots(view).then_some(Timestamp(0));
        let rebuild = self.rebuild_due(config, view, moment);
        [overtaken, rebuild, self.owner.as_ref().map(|owner| owner.check_due(moment))].into_iter().flatten().min()
    }

    pub fn rebuild_due(&self, config: &Config, view: View, moment: Moment) -> Option<Timestamp> {
        self.compaction.as_ref()?.due(view.tail, self.lifetime(config).retention, moment)
    }

    /// The attribute that stores them, or none if they are empty.
    pub fn to_attributes(&self) -> Attributes {
        // Nothing in them can fail to be JSON.
        let text = (*self != NONE).then(|| serde_json::to_string(self).unwrap_or_default());
        text.map(|text| (ATTRIBUTE.into(), text.into())).into_iter().collect()
    }

    pub(super) fn remove_from(attributes: &mut Attributes) {
        attributes.remove(ATTRIBUTE);
    }
}

/// A stream's extras, decoded. They are cheap to clone, and take no memory if there are none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SharedExtras(Option<Arc<Extras>>);

impl SharedExtras {
    pub(super) fn decode(attributes: &Attributes) -> serde_json::Result<Self> {
        Ok(Self(attributes.get(ATTRIBUTE).map(|text| serde_json::from_str(text)).transpose()?))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl Deref for SharedExtras {
    type Target = Extras;

    fn deref(&self) -> &Extras {
        self.0.as_deref().unwrap_or(&NONE)
    }
}
