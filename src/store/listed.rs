//! A stream as a listing shows it.

use std::collections::BTreeMap;

use super::cache::Stream;
use crate::protocol::{Config, Kind, Name, Position, State, View};

/// The names that a backend has examined, each with its stream if it has one.
pub type ExaminedNames = BTreeMap<Name, Option<Listed>>;

pub struct Listed {
    pub name: Name,
    pub config: Config,
    pub view: View,
    /// Before the view's earliest position, if a compacted form stands in for what has been trimmed.
    pub first_readable: Position,
    pub kind: Kind,
    /// The type that clients see, which for a document is not that of its log.
    pub content_type: Box<str>,
    pub snapshots: Vec<Position>,
}

impl Listed {
    pub(super) fn of(stream: &Stream) -> Self {
        let inner = stream.lock();
        Self::new(&stream.name, stream.config.clone(), &inner.state, inner.committed)
    }

    pub(super) fn new(name: &Name, config: Config, state: &State, view: View) -> Self {
        let content_type =
            state.attributes.get(Kind::DOCUMENT_TYPE).map_or(config.content_type.as_str(), |own| own).into();
        Self {
            name: name.clone(),
            config,
            view,
            first_readable: state.extras.first_readable(view),
            kind: state.kind(),
            content_type,
            snapshots: state.extras.snapshots(view).iter().map(|snapshot| snapshot.position).collect(),
        }
    }
}
