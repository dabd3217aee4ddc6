//! Attachments: hidden streams that hold something large for another stream, which is their owner.
//!
//! An attachment is written first, and one change of its owner then refers to it. That change is called adoption. A
//! crash can leave an attachment that was never adopted, or whose owner has gone. So each attachment has its owner
//! checked from time to time, and is deleted if the owner does not refer to it.
//!
//! A check must not delete an attachment that is about to be adopted. So its writer holds a lease, within which it must
//! renew or adopt. A check waits until that lease has run out by any node's clock.

use serde::{Deserialize, Serialize};

use super::{CLOCK_TOLERANCE_SECONDS, Moment, Name, Refusal, StreamId, Timestamp};

pub const LEASE_SECONDS: u64 = 300;
const ABANDONED_AFTER_SECONDS: u64 = LEASE_SECONDS + CLOCK_TOLERANCE_SECONDS;
/// The least and the most time from one check to the next. A check is a write, so it must not come often.
const CHECK_PAUSE_SECONDS: (u64, u64) = (5, 24 * 3600);

/// The time within which a writer may go on with an attachment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub taken_at: Timestamp,
}

impl Lease {
    pub fn check(self, moment: Moment) -> Result<(), Refusal> {
        if moment.now <= self.taken_at.plus_seconds(LEASE_SECONDS) { Ok(()) } else { Err(Refusal::LeaseExpired) }
    }
}

/// What an attachment knows of its owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub name: Name,
    /// `None` while the owner is a fork that has yet to be created.
    pub id: Option<StreamId>,
    pub lease: Lease,
    checked_at: Timestamp,
    pause_seconds: u64,
}

impl Owner {
    /// `deadline` is when the owner expires if nothing more happens to it.
    pub fn new(name: Name, id: Option<StreamId>, deadline: Option<Timestamp>, now: Timestamp) -> Self {
        let unchecked = Self { name, id, lease: Lease { taken_at: now }, checked_at: now, pause_seconds: 0 };
        unchecked.checked(deadline, false, now)
    }

    /// Plans the next check, which comes just after the owner may have expired or the writer may have given up.
    pub fn checked(self, deadline: Option<Timestamp>, is_adopted: bool, now: Timestamp) -> Self {
        let (least, most) = CHECK_PAUSE_SECONDS;
        let until_expiry = deadline.map_or(most, |deadline| now.millis_until(deadline) / 1000 + 1);
        let pause_seconds = until_expiry.clamp(least, if is_adopted { most } else { ABANDONED_AFTER_SECONDS });
        Self { checked_at: now, pause_seconds, ..self }
    }

    pub fn check_due(&self, moment: Moment) -> Timestamp {
        moment.corrected(self.checked_at).plus_seconds(self.pause_seconds)
    }

    /// Whether an attachment that is not adopted now never will be. `live_id` is that of the stream which has the
    /// owner's name.
    pub fn is_abandoned(&self, live_id: Option<StreamId>, moment: Moment) -> bool {
        let has_run_out = moment.corrected(self.lease.taken_at).plus_seconds(ABANDONED_AFTER_SECONDS) <= moment.now;
        has_run_out || (self.id.is_some() && self.id != live_id)
    }
}
