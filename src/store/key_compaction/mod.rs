//! Compaction by key: building a stream's compacted form anew, from its last form and the messages that follow that.
//!
//! A rebuild goes through those messages twice. The first pass finds the ones that a later message with the same key
//! has `superseded`. The second copies the others into a new attachment, which the stream then adopts in place of the
//! old one. A rebuild that is cut short at any point has changed nothing that a reader can see.

mod superseded;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use self::superseded::{Superseded, SupersededFinder};
use super::Store;
use super::attachments::NewAttachment;
use super::cache::Stream;
use super::error::Error;
use super::read::{FormBlock, Identity, Messages, Reader};
use crate::protocol::{AmendRequest, CompactedForm, KeyCompaction, KeyPointers, Position, json};

/// A rebuild of at most this many bytes is quick, and takes little memory.
const SMALL_BYTES: u64 = 1 << 20;
const SMALL_REBUILDS_AT_ONCE: usize = 32;
const LARGE_REBUILDS_AT_ONCE: usize = 2;
/// How long a rebuild waits for its turn.
const TURN_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stream is left alone after a large rebuild has failed.
const FAILURE_PAUSE: Duration = Duration::from_secs(30);
/// Keys are found on a worker thread, in batches of this size. Fewer bytes than the second figure stay where they are.
const BATCH_BYTES: usize = 256 << 10;
const INLINE_BYTES: usize = 16 << 10;
/// How often a trim builds again because another rebuild, which reached less far, has deleted the form under it.
const MAX_ATTEMPTS: usize = 4;

/// The limits on rebuilds.
pub struct Rebuilds {
    small: Semaphore,
    large: Semaphore,
    /// The streams that have a task for a large rebuild.
    in_background: Mutex<HashSet<Identity>>,
}

impl Default for Rebuilds {
    fn default() -> Self {
        let (small, large) = (Semaphore::new(SMALL_REBUILDS_AT_ONCE), Semaphore::new(LARGE_REBUILDS_AT_ONCE));
        Self { small, large, in_background: Mutex::default() }
    }
}

impl Store {
    /// A large rebuild gets a task of its own, so that the upkeep of other streams need not wait for it. If there is no
    /// turn for it now, it stays due.
    pub(super) async fn start_rebuild(self: &Arc<Self>, stream: &Arc<Stream>) -> Result<(), Error> {
        if is_small(stream) {
            return self.rebuild_unless_begun(stream).await;
        }
        let identity = (stream.name.clone(), stream.config.id);
        if self.rebuilds.large.available_permits() == 0 || !self.rebuilds.in_background.lock().insert(identity.clone())
        {
            return Ok(());
        }
        let (store, stream, mut tasks) = (self.clone(), stream.clone(), self.tasks.lock());
        while tasks.try_join_next().is_some() {}
        tasks.spawn(async move {
            match store.rebuild_unless_begun(&stream).await {
                Ok(()) | Err(Error::Refused(_) | Error::Stopping | Error::Busy(_)) => {}
                Err(error) => {
                    tracing::error!("the stream {} could not be compacted: {error}", stream.name);
                    sleep(FAILURE_PAUSE).await;
                }
            }
            store.rebuilds.in_background.lock().remove(&identity);
        });
        Ok(())
    }

    /// In a cluster, every node that has written to the stream finds the rebuild due at the same time.
    async fn rebuild_unless_begun(&self, stream: &Arc<Stream>) -> Result<(), Error> {
        let is_ours = !self.is_shared() || self.amend(stream, AmendRequest::BeginRebuild).await?.has_effect;
        if is_ours { self.rebuild(stream).await } else { Ok(()) }
    }

    /// Makes sure that a trim up to `position` takes no key's latest message with it.
    pub(super) async fn compact_up_to(&self, stream: &Arc<Stream>, position: Position) -> Result<(), Error> {
        for _ in 0..MAX_ATTEMPTS {
            if position <= stream.lock().committed_extras.trim_limit() {
                return Ok(());
            }
            match Box::pin(self.rebuild(stream)).await {
                Err(error) if error.may_be_from_a_new_form() => {
                    Reader::new(self.backend.clone(), stream.clone()).refresh().await?;
                }
                outcome => outcome?,
            }
        }
        Err(Error::Overloaded)
    }

    /// Builds the form up to the stream's tail.
    async fn rebuild(&self, stream: &Arc<Stream>) -> Result<(), Error> {
        let turns = if is_small(stream) { &self.rebuilds.small } else { &self.rebuilds.large };
        let _turn =
            timeout(TURN_TIMEOUT, turns.acquire()).await.or(Err(Error::Busy("other streams are compacting")))?;
        let reader = Reader::new(self.backend.clone(), stream.clone());
        let (view, extras) = reader.view_with_extras();
        let Some(basis) = extras.compaction.clone().filter(|compaction| compaction.end() < view.tail) else {
            return Ok(());
        };
        let messages = async || {
            let KeyCompaction { start, form, .. } = &basis;
            Messages::new(&reader, *start..view.tail, form.as_ref()).await
        };
        let superseded = self.find_superseded(stream, messages().await?, &basis.keys).await?;
        let mut attachment = None;
        let copied = self.copy_latest(stream, messages().await?, &superseded, &mut attachment).await;
        let Some(NewAttachment { name, lease, len }) = attachment else { return copied };
        if copied.is_err() {
            self.delete_attachments(vec![name]).await;
            return copied;
        }
        let form = CompactedForm { name, end: view.tail, bytes: len };
        self.amend(stream, AmendRequest::ReplaceForm { form, lease, basis }).await.map(drop)
    }

    async fn find_superseded(
        &self,
        stream: &Stream,
        mut messages: Messages,
        keys: &KeyPointers,
    ) -> Result<Superseded, Error> {
        let mut finder = SupersededFinder::new(self, stream);
        let scan = async {
            loop {
                let (mut batch, mut bytes) = (Vec::<Bytes>::new(), 0);
                while bytes < BATCH_BYTES
                    && let Some(message) = messages.next().await?
                {
                    bytes += message.len() + size_of::<Bytes>();
                    batch.push(messages.read(&message).await?);
                }
                if batch.is_empty() {
                    return finder.finish().await;
                }
                let keys = keys.clone();
                let find = move || batch.iter().map(|stored| keys.key_of(json::message_text(stored))).collect();
                finder.add(if bytes > INLINE_BYTES { self.cores.run(find).await? } else { find() }).await?;
            }
        };
        let superseded = scan.await;
        finder.delete_spills().await;
        superseded
    }

    /// The attachment is passed in, so that the caller can delete it after a failure.
    async fn copy_latest(
        &self,
        stream: &Stream,
        mut messages: Messages,
        superseded: &Superseded,
        attachment: &mut Option<NewAttachment>,
    ) -> Result<(), Error> {
        let (mut block, mut number) = (FormBlock::default(), 0);
        while let Some(message) = messages.next().await? {
            if !superseded.contains(number) {
                if !block.has_room_for(&message) {
                    self.write_to_attachment(stream, attachment, block.take()).await?;
                }
                block.push(&message, &messages.read(&message).await?);
            }
            number += 1;
        }
        self.write_to_attachment(stream, attachment, block.take()).await
    }

    /// Appends to an attachment, which is created with its first bytes.
    async fn write_to_attachment(
        &self,
        owner: &Stream,
        attachment: &mut Option<NewAttachment>,
        bytes: Bytes,
    ) -> Result<(), Error> {
        match attachment {
            Some(attachment) => self.extend_attachment(attachment, bytes).await?,
            None => *attachment = Some(self.create_attachment(owner, bytes).await?),
        }
        Ok(())
    }
}

fn is_small(stream: &Stream) -> bool {
    let state = &stream.lock().state;
    state.extras.compaction.as_ref().is_none_or(|it| it.form_bytes() + state.view.tail - it.end() <= SMALL_BYTES)
}
