//! Deciding an append or a close.

use bytes::Bytes;

use super::producer::Verdict;
use super::{
    Append, AppendMethod, Attributes, Config, ContentType, Kind, Moment, Offset, Payload, Producer, Refusal, State,
};

#[derive(Clone, Debug, Default)]
pub struct AppendRequest {
    /// What the writer takes the stream for.
    pub kind: Kind,
    pub method: AppendMethod,
    pub content_type: Option<ContentType>,
    pub body: Bytes,
    pub close: bool,
    pub stream_seq: Option<Box<[u8]>>,
    pub producer: Option<Producer>,
    pub attributes: Attributes,
    /// The tail that the stream must have. All zeros is that of any stream that has never had data.
    pub only_at: Option<Offset>,
}

/// The answer to an append that was accepted, now or earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appended {
    pub tail: Offset,
    pub closed: bool,
    /// Whether this request added data.
    pub wrote: bool,
    /// The producer's epoch and its highest accepted sequence number.
    pub producer: Option<(u64, u64)>,
}

impl AppendRequest {
    /// Checks the body and frames it. This is the costly part of deciding, and needs no state.
    pub fn payload(&self, config: &Config) -> Result<Payload, Refusal> {
        if self.body.is_empty() {
            return if self.close || !self.attributes.is_empty() {
                Ok(Payload::default())
            } else {
                Err(Refusal::EmptyBody)
            };
        }
        if self.kind != Kind::Stream {
            return Ok(Payload { data: self.body.clone(), leading_lengths: Bytes::new() });
        }
        let sent_as = self.content_type.as_ref().ok_or(Refusal::MissingContentType)?;
        config.content_type.admit(sent_as, &self.body)?;
        let payload = Payload::new(self.body.clone(), sent_as)?;
        if payload.data.is_empty() { Err(Refusal::EmptyArray) } else { Ok(payload) }
    }

    /// The answer, and the append to commit first unless the request has had its effect already.
    /// `payload` is the result of [`Self::payload`], whose refusals rank below closure.
    pub fn decide(
        &self,
        payload: &Result<Payload, Refusal>,
        (config, state): (&Config, &State),
        max_producers: usize,
        moment: Moment,
    ) -> Result<(Appended, Option<Append>), Refusal> {
        let view = state.view.live()?;
        if state.kind() != self.kind {
            return Err(Refusal::WrongKind(state.kind()));
        }
        let mut answer = Appended { tail: config.offset(view.tail), closed: view.closed, wrote: false, producer: None };
        if view.closed && (self.close || !self.body.is_empty() || !self.attributes.is_empty()) {
            return self.decide_closed(state, answer).map(|answer| (answer, None));
        }
        let payload = payload.as_ref().map_err(Refusal::clone)?;

        let mut displaced_producer = None;
        if let Some(producer) = &self.producer {
            // A retry repeats its Stream-Seq too, so duplicates are recognised first.
            if let Verdict::Duplicate { highest_seq } = state.producers.judge(producer)? {
                return Ok((Appended { producer: Some((producer.epoch, highest_seq)), ..answer }, None));
            }
            displaced_producer = state.producers.displaced_by(producer, max_producers, moment)?;
            answer.producer = Some((producer.epoch, producer.seq));
        }
        if let (Some(sent), Some(last)) = (&self.stream_seq, &state.stream_seq)
            && sent <= last
        {
            return Err(Refusal::StreamSeqRegression { last: String::from_utf8_lossy(last).into() });
        }

        let is_met = |expected: Offset| expected == answer.tail || (expected == Offset::default() && view.tail == 0);
        if !self.only_at.is_none_or(is_met) {
            return Err(Refusal::TailMoved { tail: answer.tail });
        }

        answer.tail = config.offset(view.tail + payload.data.len() as u64);
        answer.closed = self.close;
        answer.wrote = !payload.data.is_empty();
        let mut attributes = self.attributes.clone();
        self.method.note(view.tail..answer.tail.position, &state.attributes, &mut attributes);
        if answer.wrote {
            config.store_offset_ids(&state.attributes, &mut attributes);
        }
        let append = Append {
            at: moment.stamp_after(state.active_at),
            payload: payload.clone(),
            close: self.close,
            stream_seq: self.stream_seq.clone(),
            producer: self.producer.clone(),
            displaced_producer,
            attributes,
        };
        Ok((answer, Some(append)))
    }

    /// A closed stream accepts only a repeat of the request that closed it, or another bare close.
    fn decide_closed(&self, state: &State, answer: Appended) -> Result<Appended, Refusal> {
        match &self.producer {
            Some(producer) if state.closed_by.as_deref() == Some(producer) => {
                Ok(Appended { producer: Some((producer.epoch, producer.seq)), ..answer })
            }
            _ if !self.body.is_empty() || !self.close => Err(Refusal::Closed { tail: answer.tail }),
            Some(producer) => match state.producers.judge(producer) {
                Err(stale @ Refusal::StaleEpoch { .. }) => Err(stale),
                _ => Ok(answer),
            },
            None => Ok(answer),
        }
    }
}
