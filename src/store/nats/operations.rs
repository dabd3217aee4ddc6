//! The calls of the seam that go through a stream's queue, apart from creation.

use std::sync::Arc;

use super::cached_head::with_cached_head;
use super::draft::{Draft, read_recording_millis};
use super::node::Node;
use crate::protocol::{Name, State};
use crate::store::cache::Stream;
use crate::store::error::Error;
use crate::store::proposal::Proposal;

impl Node {
    pub async fn find(&self, name: &Name) -> Result<Option<Arc<Stream>>, Error> {
        match self.read_confirmed(name).await {
            // The only change that a read commits is an expiry. So if it finds storage full, the stream has expired.
            Err(Error::Full(_)) => Ok(None),
            found => Ok(found?.stream),
        }
    }

    pub fn guess(&self, name: &Name) -> Option<Arc<Stream>> {
        let is_served = |state: &State| state.view.live().is_ok() && !state.is_being_imported();
        self.cached(name).filter(|known| is_served(&known.head.record.state))?.stream
    }

    /// The cache has a stream's state without its producers and claims.
    pub fn whole_state(stream: &Stream) -> Option<State> {
        with_cached_head(stream, |cached| cached.head.clone()).map(|head| head.state())
    }

    pub async fn submit<P: Proposal>(&self, name: &Name, proposal: P) -> Result<P::Answer, Error> {
        let bytes = proposal.data_bytes();
        let decide = move |draft: &mut Draft| {
            let (answer, change) = proposal.decide(draft.live()?, &draft.state, draft.moment)?;
            change.inspect(|change| draft.apply(change, proposal.chunks()));
            Ok(answer)
        };
        Ok(self.enqueue(name, Some(bytes), decide).await?.0)
    }

    /// Records a read for a sliding TTL, in the background, unless one has been recorded lately.
    pub fn touch(&self, stream: &Stream) {
        let Some(interval) = read_recording_millis(&stream.config, &stream.lock().state) else { return };
        let moment = self.context.clock.moment();
        let is_due = move |state: &State| state.active_at.millis_until(moment.now) > interval;
        {
            let state = &mut stream.lock().state;
            if !is_due(state) || state.view.live().is_err() {
                return;
            }
            state.touch(moment);
        }
        let (node, name, id) = (self.clone(), stream.name.clone(), stream.config.id);
        let decide = move |draft: &mut Draft| {
            if draft.live_as(id).is_ok() && is_due(&draft.state) {
                draft.state.touch(moment);
                draft.is_changed = true;
            }
            Ok(())
        };
        // A reader may be dropped along with the runtime.
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(async move {
            if let Err(error) = node.enqueue(&name, Some(0), decide).await {
                tracing::debug!("a read of the stream {name} was not recorded: {error}");
                node.context.clock.restart_sliding_ttls();
            }
        });
    }
}
