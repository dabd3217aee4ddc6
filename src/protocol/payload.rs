//! The data of one append, in the form in which it is stored.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{ContentType, Refusal, json, varint};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payload {
    pub data: Bytes,
    /// The length of each message but the last, as varints. A lone message therefore allocates nothing.
    pub leading_lengths: Bytes,
}

impl Payload {
    /// A JSON body becomes its messages. Any other body is one message.
    pub fn new(body: Bytes, sent_as: &ContentType) -> Result<Self, Refusal> {
        if sent_as.is_json() && !body.is_empty() {
            let (data, leading_lengths) = json::split(&body, sent_as)?;
            Ok(Self { data: data.into(), leading_lengths: leading_lengths.into() })
        } else {
            Ok(Self { data: body, leading_lengths: Bytes::new() })
        }
    }

    /// Each message, and whether it is the last.
    pub fn messages(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let mut rest: &[u8] = &self.data;
        let mut lengths: &[u8] = &self.leading_lengths;
        std::iter::from_fn(move || {
            let length = varint::take(&mut lengths).map_or(rest.len(), |length| length as usize);
            let message = rest.split_off(..length).filter(|message| !message.is_empty())?;
            Some((message, rest.is_empty()))
        })
    }
}
