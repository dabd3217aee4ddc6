//! TLS, with a certificate that follows its files.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::signal::unix::Signal;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::server::TlsStream;

use crate::certificates::{self, PemFile};

/// Polling sees a change however it is made, as when Kubernetes swaps a link.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const HANDSHAKE_RECORD: u8 = 22;
const PLAIN_REFUSAL: &str = "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n\
    {\"error\":\"TLS_REQUIRED\",\"message\":\"this port speaks TLS; use https://\"}\n";

#[derive(Clone)]
pub struct CertificateFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

/// The chain's file and the key's, as they were at one moment.
type Contents = Result<[PemFile; 2], String>;

impl CertificateFiles {
    fn read(&self) -> Contents {
        Ok([PemFile::read(&self.chain)?, PemFile::read(&self.key)?])
    }
}

struct Loaded {
    identity: Arc<CertifiedKey>,
    config: Arc<ServerConfig>,
}

impl Loaded {
    fn from(contents: &Contents) -> Result<Self, String> {
        let [chain, key] = contents.as_ref().map_err(String::clone)?;
        let identity = Arc::new(certificates::identity(chain, key)?);
        let builder = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
        let mut config =
            builder.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.clone())));
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        Ok(Self { identity, config: Arc::new(config) })
    }
}

pub struct Tls(RwLock<Loaded>);

impl Tls {
    /// Loads the files, and again whenever they change. A hang-up only hastens that.
    pub fn start(files: CertificateFiles, hang_ups: Signal) -> Result<Arc<Self>, String> {
        let contents = files.read();
        let tls = Arc::new(Self(RwLock::new(Loaded::from(&contents)?)));
        let warned = tls.warn_of_dates(None);
        tokio::spawn(tls.clone().reload_forever(files, contents, warned, hang_ups));
        Ok(tls)
    }

    /// Warns if the certificate is out of date, unless that was the last warning. Returns what is wrong now.
    fn warn_of_dates(&self, warned: Option<String>) -> Option<String> {
        let problem = certificates::date_problem(&self.0.read().identity.cert, SystemTime::now());
        if let Some(problem) = problem.as_ref().filter(|_| problem != warned) {
            tracing::warn!("{problem}, so clients may refuse to connect");
        }
        problem
    }

    async fn reload_forever(
        self: Arc<Self>,
        files: CertificateFiles,
        mut last: Contents,
        mut warned: Option<String>,
        mut hang_ups: Signal,
    ) {
        loop {
            timeout(RELOAD_INTERVAL, hang_ups.recv()).await.unwrap_or_default();
            let reader = files.clone();
            let Ok(contents) = tokio::task::spawn_blocking(move || reader.read()).await else { return };
            if contents != last {
                match Loaded::from(&contents) {
                    Ok(loaded) => {
                        *self.0.write() = loaded;
                        tracing::info!("the TLS certificate was reloaded");
                    }
                    Err(cause) => tracing::warn!("the old TLS certificate stays in use: {cause}"),
                }
                last = contents;
            }
            warned = self.warn_of_dates(warned);
        }
    }

    pub async fn accept(&self, mut socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let mut first = [0];
        if socket.peek(&mut first).await? > 0 && first != [HANDSHAKE_RECORD] {
            socket.write_all(PLAIN_REFUSAL.as_bytes()).await?;
            socket.shutdown().await?;
            // Closing with the request unread would reset the connection, and lose the answer.
            tokio::io::copy(&mut socket.take(64 << 10), &mut tokio::io::sink()).await?;
            return Err(io::Error::other("the client did not speak TLS"));
        }
        let acceptor = TlsAcceptor::from(self.0.read().config.clone());
        acceptor.accept(socket).await
    }
}
