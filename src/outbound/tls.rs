//! TLS to other servers, verified against the system's certificate authorities.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use rustls_platform_verifier::BuilderVerifierExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, ClientConfig};

use super::connection::Socket;
use super::failure::Failure;

pub const HTTP1: &[u8] = b"http/1.1";
pub const HTTP2: &[u8] = b"h2";

/// The authorities are loaded on first use, so a server that calls nobody needs none.
#[derive(Default)]
pub struct TlsClient(OnceLock<Result<tokio_rustls::TlsConnector, rustls::Error>>);

impl TlsClient {
    /// Offers `protocols` by ALPN.
    pub async fn connect(&self, host: &str, socket: Box<dyn Socket>, protocols: &[&[u8]]) -> Result<Secured, Failure> {
        let connector = self.0.get_or_init(|| {
            let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
            let builder = builder.with_safe_default_protocol_versions()?.with_platform_verifier()?;
            Ok(Arc::new(builder.with_no_client_auth()).into())
        });
        let connector = connector.as_ref();
        let connector =
            connector.map_err(|error| Failure::Unreachable(format!("no https server can be verified: {error}")))?;
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(Failure::unreachable)?;
        let offered = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        connector.with_alpn(offered).connect(name, socket).await.map(Secured).map_err(Failure::unreachable)
    }
}

/// A TLS stream that takes a close without `close_notify` for its end, as browsers do, since many servers send none.
/// HTTP still notices a body that is short of its length or its last chunk.
pub struct Secured(TlsStream<Box<dyn Socket>>);

impl Secured {
    pub fn speaks_http2(&self) -> bool {
        self.0.get_ref().1.alpn_protocol() == Some(HTTP2)
    }
}

impl AsyncRead for Secured {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.0).poll_read(context, into) {
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            other => other,
        }
    }
}

impl AsyncWrite for Secured {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
