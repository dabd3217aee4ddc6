//! Writing, adopting and deleting attachments, the hidden streams that hold snapshots and compacted forms.
//!
//! Whoever makes a stream give an attachment up deletes it at once. Where that is cut short, or the owner expires, the
//! attachment's own check deletes it later. `protocol::attachment` has the rules that make this safe.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Store;
use super::cache::Stream;
use super::error::{BEING_IMPORTED, Error};
use super::proposal::{ProposedAmendment, ProposedDelete};
use crate::protocol::{
    AmendRequest, Amended, AppendRequest, ContentType, CreateRequest, Extras, ForkRequest, LEASE_SECONDS, Lease, Name,
    Owner, Position, Refusal,
};

pub const PREFIX: &str = "__ds/attachments/";

/// An attachment that has yet to be adopted.
pub struct NewAttachment {
    pub name: Name,
    pub lease: Lease,
    pub len: Position,
}

impl Store {
    pub(super) fn new_lease(&self) -> Lease {
        Lease { taken_at: self.now() }
    }

    pub(super) async fn create_attachment(&self, owner: &Stream, body: Bytes) -> Result<NewAttachment, Error> {
        let (moment, len) = (self.backend.context().clock.moment(), body.len() as Position);
        let deadline = owner.lock().state.deadline(&owner.config, moment);
        let owner = Owner::new(owner.name.clone(), Some(owner.config.id), deadline, moment.now);
        let (lease, request) = (owner.lease, CreateRequest { body, ..CreateRequest::default() });
        Ok(NewAttachment { name: self.create_owned(request, owner).await?, lease, len })
    }

    /// Makes an attachment with the same bytes as `source`, for a stream that is about to be created.
    pub(super) async fn fork_attachment(&self, source: &Name, owner: &Name) -> Result<Name, Error> {
        let fork = Some(ForkRequest { source: source.clone(), offset: None, sub_offset: 0 });
        let owner = Owner::new(owner.clone(), None, None, self.now());
        self.create_owned(CreateRequest { fork, ..CreateRequest::default() }, owner).await
    }

    async fn create_owned(&self, request: CreateRequest, owner: Owner) -> Result<Name, Error> {
        self.backend.allow_extras().await?;
        let name = Name::stored(&format!("{PREFIX}{:016x}", fastrand::u64(..)));
        let created = self.create_with(&name, request, Extras::of_attachment(owner)).await?;
        if created.is_new { Ok(name) } else { Err(Error::Overloaded) }
    }

    /// Appends to an attachment, and renews its lease in good time.
    pub(super) async fn extend_attachment(&self, attachment: &mut NewAttachment, body: Bytes) -> Result<(), Error> {
        let lease = self.new_lease();
        if lease.taken_at > attachment.lease.taken_at.plus_seconds(LEASE_SECONDS / 5) {
            self.amend(&self.find_live(&attachment.name).await?, AmendRequest::RenewLease(lease)).await?;
            attachment.lease = lease;
        }
        let request = AppendRequest { content_type: Some(ContentType::octet_stream()), body, ..Default::default() };
        attachment.len = self.append(&attachment.name, request).await?.tail.position;
        Ok(())
    }

    /// Changes a stream's extras, and deletes the attachments that are of no use afterwards.
    pub(super) async fn amend(&self, stream: &Arc<Stream>, request: AmendRequest) -> Result<Amended, Error> {
        self.backend.allow_extras().await?;
        let proposal = ProposedAmendment { stream: stream.config.id, request };
        let outcome = self.backend.submit(stream, &proposal).await;
        let released = match &outcome {
            Ok(amended) => amended.released.clone(),
            Err(Error::Refused(_)) => proposal.request.offered().into_iter().cloned().collect(),
            // The change may still be committed.
            Err(_) => Vec::new(),
        };
        self.delete_attachments(released).await;
        outcome
    }

    /// A failure is only logged, since the caller's own change stands, and each attachment's check tries again.
    pub(super) async fn delete_attachments(&self, names: Vec<Name>) {
        let delete = async |name: &Name| {
            self.backend.submit(&self.find_live(name).await?, &ProposedDelete { only_at: None }).await
        };
        for outcome in join_all(names.iter().map(delete)).await {
            log_delay(outcome);
        }
    }

    /// Has attachments check their owner now. That plans their next checks for when the owner expires.
    pub(super) async fn replan_checks(&self, owner: &Name, names: Vec<Name>) {
        if self.open(owner).await.is_ok_and(|owner| owner.deadline().is_some()) {
            let check = async |name: &Name| self.check_owner(&self.find_live(name).await?).await;
            join_all(names.iter().map(check)).await.into_iter().for_each(log_delay);
        }
    }

    /// Deletes an attachment if its owner will never refer to it, and otherwise plans the next check.
    pub(super) async fn check_owner(&self, attachment: &Arc<Stream>) -> Result<(), Error> {
        let Some(owner) = attachment.lock().state.extras.owner.clone() else { return Ok(()) };
        // The time is read first. An adoption that the lookup misses is then too late for a lease that has run out.
        let moment = self.backend.context().clock.moment();
        let (live_id, deadline, is_adopted) = match self.find_live(&owner.name).await {
            Ok(stream) => {
                let state = &stream.lock().state;
                let is_adopted = state.extras.attachments().any(|name| *name == attachment.name);
                (Some(stream.config.id), state.deadline(&stream.config, moment), is_adopted)
            }
            Err(Error::Refused(Refusal::NotFound | Refusal::SoftDeleted)) => (None, None, false),
            // Its import may yet go on, and then it needs the attachment.
            Err(error) if error == BEING_IMPORTED => {
                let plan = AmendRequest::PlanCheck { owner: None, deadline: None, is_adopted: false };
                return self.amend(attachment, plan).await.map(drop);
            }
            Err(error) => return Err(error),
        };
        if !is_adopted && owner.is_abandoned(live_id, moment) {
            return self.backend.submit(attachment, &ProposedDelete { only_at: None }).await.map(drop);
        }
        self.amend(attachment, AmendRequest::PlanCheck { owner: live_id, deadline, is_adopted }).await.map(drop)
    }
}

fn log_delay<T>(outcome: Result<T, Error>) {
    match outcome {
        Ok(_) | Err(Error::Refused(_) | Error::Stopping) => {}
        Err(error) => tracing::warn!("the space of a snapshot or a compacted form is given back later: {error}"),
    }
}
