//! Groups: the sockets of idle SSE readers that have all come equally far in one stream.
//!
//! A reader joins a group, and its task then sleeps while the group's `broadcast` writes to its socket. It is a member
//! only while its socket takes every write whole, so nothing is ever queued here, and a slow reader delays nobody.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::protocol::Position;
use crate::store::Identity;

/// Writing to this many sockets takes under a millisecond. A larger audience has several groups, which share the cores.
const MAX_MEMBERS: usize = 64;

/// How far a response has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    /// Where the reader would resume.
    pub position: Position,
    /// How far the stream has been looked at. The bytes between the two are an incomplete character.
    pub scanned: Position,
}

pub struct Member {
    pub socket: Arc<TcpStream>,
    pub least_cursor: u64,
    pub ends_at: Instant,
    /// Whether the last write was a comment.
    pub is_after_comment: bool,
    pub departure: oneshot::Sender<Departure>,
}

/// What a reader needs in order to go on alone.
pub struct Departure {
    pub progress: Progress,
    pub is_after_comment: bool,
    /// What its socket did not take of the last chunk.
    pub unsent: Bytes,
}

impl Member {
    fn depart(self, progress: Progress, unsent: Bytes) {
        // A reader that has gone needs no answer.
        drop(self.departure.send(Departure { progress, is_after_comment: self.is_after_comment, unsent }));
    }
}

pub struct Group {
    /// It has no members only once it has ended.
    state: Mutex<(Progress, Vec<Member>)>,
    /// The number of members, for use without the lock.
    size: AtomicUsize,
    pub emptied: Notify,
}

impl Group {
    /// Sends each member one chunk, which brings it to `next`. A `None` there means a comment. `chunk_for` gets the
    /// member's least cursor.
    pub fn send(&self, next: Option<Progress>, mut chunk_for: impl FnMut(u64) -> Bytes) {
        let ((progress, members), now) = (&mut *self.state.lock(), Instant::now());
        members.extract_if(.., |member| member.ends_at <= now).for_each(|late| late.depart(*progress, Bytes::new()));
        *progress = next.unwrap_or(*progress);
        let (mut index, mut last) = (0, None::<(u64, Bytes)>);
        while let Some(member) = members.get_mut(index) {
            let (_, chunk) = match &mut last {
                Some(last) if last.0 == member.least_cursor => last,
                last => last.insert((member.least_cursor, chunk_for(member.least_cursor))),
            };
            member.is_after_comment = next.is_none();
            // A socket that has failed fails again for its own task, which then closes it.
            match member.socket.try_write(chunk).unwrap_or(0) {
                sent if sent == chunk.len() => index += 1,
                sent => members.swap_remove(index).depart(*progress, chunk.slice(sent..)),
            }
        }
        self.note_size(members);
    }

    /// Sends away the members that `is_leaving` picks.
    pub fn remove(&self, is_leaving: impl Fn(&Member) -> bool) {
        let (progress, members) = &mut *self.state.lock();
        members.extract_if(.., |member| is_leaving(member)).for_each(|member| member.depart(*progress, Bytes::new()));
        self.note_size(members);
    }

    /// Returns whether it has taken the member in.
    fn admit(&self, member: Member, at: Progress) -> bool {
        let (progress, members) = &mut *self.state.lock();
        let fits = *progress == at && (1..MAX_MEMBERS).contains(&members.len());
        if fits {
            members.push(member);
            self.note_size(members);
        }
        fits
    }

    fn note_size(&self, members: &[Member]) {
        self.size.store(members.len(), Relaxed);
        if members.is_empty() {
            self.emptied.notify_one();
        }
    }
}

pub enum Joined {
    Existing(Arc<Group>),
    /// The caller must start its broadcast.
    New(Arc<Group>),
    /// The group that has room is in the middle of an append. The reader can try again after its next event.
    NotNow,
}

/// The groups of every stream that has any.
#[derive(Default)]
pub struct Groups(Mutex<HashMap<Identity, Vec<Arc<Group>>>>);

impl Groups {
    pub fn join(&self, stream: Identity, member: Member, at: Progress) -> Joined {
        let mut streams = self.0.lock();
        let groups = streams.entry(stream).or_default();
        let has_room = |group: &&Arc<Group>| (1..MAX_MEMBERS).contains(&group.size.load(Relaxed));
        let Some(group) = groups.iter().rfind(has_room).cloned() else {
            let group = Group { state: Mutex::new((at, vec![member])), size: 1.into(), emptied: Notify::new() };
            return Joined::New(groups.push_mut(Arc::new(group)).clone());
        };
        drop(streams);
        if group.admit(member, at) { Joined::Existing(group) } else { Joined::NotNow }
    }

    /// Ends a group, and lets its members go on alone.
    pub fn dissolve(&self, stream: &Identity, group: &Arc<Group>) {
        group.remove(|_| true);
        let mut streams = self.0.lock();
        let Some(groups) = streams.get_mut(stream) else { return };
        groups.retain(|other| !Arc::ptr_eq(other, group));
        if groups.is_empty() {
            streams.remove(stream);
        }
    }
}
