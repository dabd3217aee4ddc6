//! The multipart framing of a response. Every write ends on a delimiter, so that a client need not wait for the next.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use memchr::memmem;

use crate::http::live::{Content, Outbox};
use crate::outbound::random_id;
use crate::store::Error;

/// What one line of base64 holds.
const LINE_BYTES: usize = 57;

pub struct Multipart {
    /// Both delimiters contain it. It is made for this response, so nothing that was stored before can hold it.
    secret: String,
    has_first_part: bool,
}

impl Multipart {
    pub fn new(has_first_part: bool) -> Result<Self, Error> {
        Ok(Self { secret: random_id()?, has_first_part })
    }

    pub fn content_type(&self) -> String {
        let (subtype, prefix) = if self.has_first_part { ("mixed", 'M') } else { ("digest", 'D') };
        format!("multipart/{subtype}; boundary=\"{prefix}{}\"", self.secret)
    }

    /// With the fields and the content of the first part, if there is one.
    pub fn open(&self, outbox: &mut Outbox, fields: &str, content: Content) {
        let secret = self.secret.as_bytes();
        if self.has_first_part {
            outbox.write(&[b"--M", secret, b"\r\n", fields.as_bytes(), b"\r\n"]);
            outbox.add(content);
            outbox.write(&[
                b"\r\n--M",
                secret,
                b"\r\nContent-Type: multipart/digest; boundary=\"D",
                secret,
                b"\"\r\n\r\n",
            ]);
        }
        outbox.write(&[b"--D", secret]);
    }

    /// Whether content could pass for a delimiter, as it may if this response's own reader has written it.
    pub async fn is_imitated_by(&self, content: Content) -> Result<bool, Error> {
        // The overlap carries the last bytes of each piece over, to find a secret that lies across two.
        let (secret, mut pieces, mut overlap) = (self.secret.as_bytes(), content.into_pieces(), Vec::new());
        while let Some(piece) = pieces.next().await.transpose()? {
            overlap.extend_from_slice(&piece[..piece.len().min(secret.len())]);
            if memmem::find(&overlap, secret).or_else(|| memmem::find(&piece, secret)).is_some() {
                return Ok(true);
            }
            overlap.extend_from_slice(
                piece.get(secret.len().max(piece.len().saturating_sub(secret.len()))..).unwrap_or_default(),
            );
            overlap.drain(..overlap.len().saturating_sub(secret.len()));
        }
        Ok(false)
    }

    /// `body` comes with whether it imitates a delimiter.
    pub fn add_message(&self, outbox: &mut Outbox, fields: &[u8], body: Option<(Content, bool)>) {
        outbox.write(&[b"\r\n\r\n", fields]);
        match body {
            None => outbox.write(&[b"\r\n"]),
            Some((content, false)) => {
                outbox.write(&[b"\r\n"]);
                outbox.add(content);
            }
            Some((content, true)) => {
                outbox.write(&[b"Content-Transfer-Encoding: base64\r\n\r\n"]);
                add_base64(outbox, content);
            }
        }
        outbox.write(&[b"\r\n--D", self.secret.as_bytes()]);
    }

    pub fn close(&self, outbox: &mut Outbox) {
        outbox.write(&[b"--\r\n"]);
        if self.has_first_part {
            outbox.write(&[b"--M", self.secret.as_bytes(), b"--\r\n"]);
        }
    }
}

/// A delimiter starts with dashes, and base64 has none.
fn add_base64(outbox: &mut Outbox, content: Content) {
    let mut pending = Vec::new();
    let lines = content.into_pieces().map(Some).chain(stream::iter([None])).map(move |piece| {
        let is_last = piece.is_none();
        pending.extend_from_slice(&piece.transpose()?.unwrap_or_default());
        let ready = pending.len() - if is_last { 0 } else { pending.len() % LINE_BYTES };
        let lines: String = pending[..ready].chunks(LINE_BYTES).map(|line| STANDARD.encode(line) + "\r\n").collect();
        pending.drain(..ready);
        Ok(Bytes::from(lines))
    });
    outbox.add_pieces(lines.filter(|lines| std::future::ready(!lines.as_ref().is_ok_and(Bytes::is_empty))).boxed());
}
