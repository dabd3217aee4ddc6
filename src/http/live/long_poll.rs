//! The wait of a long-poll. Its response is then built like that of any other read.

use std::time::Duration;

use super::shared::LiveReads;
use crate::http::metrics::GaugeGuard;
use crate::protocol::{Life, Position, View};
use crate::store::Reader;

/// Waits until the stream has data after `position`, is closed or is deleted, and returns its latest view. It also
/// returns when the time is up or the server is stopping.
pub async fn wait(
    live: &LiveReads,
    timeout: Duration,
    reader: &mut Reader,
    position: Position,
    mut view: View,
) -> View {
    let _waiting = GaugeGuard::new(&live.long_polls, 1);
    let wait = async {
        while view.tail == position && !view.closed && view.life == Life::Live {
            let Some(changed) = reader.changed(view).await else { return };
            view = changed;
        }
    };
    tokio::time::timeout(timeout, wait).await.unwrap_or_default();
    view
}
