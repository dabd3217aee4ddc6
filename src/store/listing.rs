//! Listing streams in the order of their names.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::disk::Lane;
use super::stream::Stream;
use super::{Error, Store};
use crate::protocol::{Config, Life, Name, View};

const PAGE: usize = 512;

pub struct Listed {
    pub name: Name,
    pub config: Config,
    pub view: View,
}

/// Goes through the live streams whose names start alike. One that exists throughout is listed once.
pub struct Listing<'a> {
    store: &'a Store,
    prefix: String,
    /// None at the end.
    from: Option<Bound<Name>>,
}

impl Store {
    pub fn list(&self, prefix: &str) -> Listing<'_> {
        Listing { store: self, prefix: prefix.into(), from: Some(Bound::Included(Name::stored(prefix))) }
    }
}

impl Listing<'_> {
    /// A page may be empty without being the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, Error> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let store = self.store;
        // A name leaves `unindexed` only once the index has it, so looking there first misses none.
        let mut found: BTreeMap<Name, Option<(Config, View)>> = {
            let writer = store.writer.lock();
            let names = writer.unindexed.range((from.as_ref(), Bound::Unbounded)).map(|(name, _)| name);
            names
                .take_while(|name| name.as_str().starts_with(&self.prefix))
                .take(PAGE)
                .map(|name| (name.clone(), None))
                .collect()
        };
        let describe = |stream: &Stream| (stream.config.clone(), stream.lock().shown);
        let resident = |name: &Name| store.residents.peek(name).map(|stream| describe(&stream));
        found.iter_mut().for_each(|(name, known)| *known = resident(name));
        match &store.durable {
            Some(durable) => {
                let (prefix, saved) = (self.prefix.clone(), store.writer.lock().journal.saved);
                for (name, (config, state)) in
                    durable.disk.run(Lane::Lookup, move |disk| disk.list(&from, &prefix, PAGE)).await?
                {
                    let known = match resident(&name) {
                        None if store.writer.lock().journal.saved == saved => Some((config, state.view)),
                        // A checkpoint has ended meanwhile, so the stream may have changed and left memory since.
                        None => store.load(&name).await?.map(|stream| describe(&stream)),
                        known => known,
                    };
                    found.insert(name, known);
                }
            }
            None => tokio::task::yield_now().await,
        }
        self.from = found.keys().nth(PAGE - 1).cloned().map(Bound::Excluded);
        let listed = found
            .into_iter()
            .take(PAGE)
            .filter_map(|(name, known)| known.map(|(config, view)| Listed { name, config, view }));
        Ok(Some(listed.filter(|listed| listed.view.life == Life::Live).collect()))
    }
}
