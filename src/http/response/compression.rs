//! Compressing large pages as they are sent.
//!
//! tower-http's compression layer cannot do this job, for three reasons:
//!
//! - It chooses the coding after the handler has run. Each coding of a page has its own `ETag`, so the handler must
//!   know the coding before it can answer `If-None-Match`.
//! - It compresses on the network thread that polls the body, where one page would delay every other request. Here
//!   each piece goes to a worker thread.
//! - It ignores `Accept-Encoding: *`.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, header};
use bytes::Bytes;
use flate2::write::GzEncoder;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::http::headers;
use crate::protocol::ContentType;
use crate::store::{Error, Store};

const LEAST_BYTES: u64 = 4 << 10;
/// Each holds an encoder of about a mebibyte. Pages beyond this many are sent as they are.
const MAX_PAGES: usize = 128;
/// Beginnings of the types that are compressed already.
const COMPRESSED_TYPES: [&str; 11] = [
    "audio/",
    "video/",
    "font/woff",
    "image/png",
    "image/jpeg",
    "image/gif",
    "image/webp",
    "image/avif",
    "application/gzip",
    "application/zip",
    "application/zstd",
];

pub struct Encoders(Arc<Semaphore>);

impl Default for Encoders {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_PAGES)))
    }
}

impl Encoders {
    /// The compression to give a page of `len` bytes, if any.
    pub fn start(&self, coding: Coding, len: u64) -> Option<Compression> {
        let permit = (len >= LEAST_BYTES).then(|| self.0.clone().try_acquire_owned().ok())??;
        Some(Compression { coding, _permit: permit })
    }
}

fn weight(request: &HeaderMap, wanted: &str) -> Option<f32> {
    headers::list(request, &header::ACCEPT_ENCODING).find_map(|member| {
        let (coding, parameter) = member.split_once(';').unwrap_or((member, "q=1"));
        let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim_ascii().parse().ok());
        coding.trim_ascii().eq_ignore_ascii_case(wanted).then(|| weight.unwrap_or(0.0))
    })
}

#[derive(Clone, Copy)]
pub enum Coding {
    Zstd,
    Gzip,
}

impl Coding {
    /// The best coding that a request accepts, unless pages of this type should go without.
    pub fn negotiate(request: &HeaderMap, content_type: &ContentType) -> Option<Self> {
        let starts_with = |prefix: &&str| {
            content_type.as_str().get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        };
        if !request.contains_key(header::ACCEPT_ENCODING) || COMPRESSED_TYPES.iter().any(starts_with) {
            return None;
        }
        let [zstd, gzip] = [Self::Zstd, Self::Gzip]
            .map(|coding| weight(request, coding.name()).or(weight(request, "*")).unwrap_or(0.0));
        let (coding, best) = if zstd >= gzip { (Self::Zstd, zstd) } else { (Self::Gzip, gzip) };
        (best > 0.0 && weight(request, "identity").is_none_or(|plain| plain <= best)).then_some(coding)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
        }
    }
}

pub struct Compression {
    coding: Coding,
    _permit: OwnedSemaphorePermit,
}

impl Compression {
    pub fn name(&self) -> &'static str {
        self.coding.name()
    }

    pub fn apply(self, store: Arc<Store>, pieces: impl Stream<Item = Result<Bytes, Error>> + Send + 'static) -> Body {
        let body = CompressedBody { store, pieces: Box::pin(pieces), encoder: None, compression: self };
        Body::from_stream(stream::try_unfold(Some(body), async |body| match body {
            Some(body) => body.next().await.map(Some),
            None => Ok(None),
        }))
    }
}

struct CompressedBody {
    store: Arc<Store>,
    pieces: Pin<Box<dyn Stream<Item = Result<Bytes, Error>> + Send>>,
    encoder: Option<Encoder>,
    compression: Compression,
}

impl CompressedBody {
    /// The next output, and the rest of the body unless that was the last.
    async fn next(mut self) -> io::Result<(Bytes, Option<Self>)> {
        loop {
            let piece = self.pieces.next().await.transpose().map_err(io::Error::other)?;
            let (encoder, coding) = (self.encoder.take(), self.compression.coding);
            let encode = move || encoder.map_or_else(|| Encoder::new(coding), Ok)?.encode(piece);
            let output;
            (output, self.encoder) = self.store.cores.run(encode).await.map_err(io::Error::other)??;
            if !output.is_empty() || self.encoder.is_none() {
                return Ok((output.into(), self.encoder.is_some().then_some(self)));
            }
        }
    }
}

enum Encoder {
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Gzip(GzEncoder<Vec<u8>>),
}

impl Encoder {
    /// At fast levels, since every cache miss pays again.
    fn new(coding: Coding) -> io::Result<Self> {
        Ok(match coding {
            Coding::Zstd => Self::Zstd(zstd::Encoder::new(Vec::new(), 1)?),
            Coding::Gzip => Self::Gzip(GzEncoder::new(Vec::new(), flate2::Compression::new(2))),
        })
    }

    /// Takes a piece, or the end, and returns the output so far.
    fn encode(mut self, piece: Option<Bytes>) -> io::Result<(Vec<u8>, Option<Self>)> {
        let Some(piece) = piece else {
            return Ok((
                match self {
                    Self::Zstd(encoder) => encoder.finish()?,
                    Self::Gzip(encoder) => encoder.finish()?,
                },
                None,
            ));
        };
        let output = match &mut self {
            Self::Zstd(encoder) => encoder.write_all(&piece).map(|()| encoder.get_mut())?,
            Self::Gzip(encoder) => encoder.write_all(&piece).map(|()| encoder.get_mut())?,
        };
        Ok((std::mem::take(output), Some(self)))
    }
}
