//! An upstream on loopback that speaks TLS.

use std::sync::Arc;

use bytes::Bytes;
use h2::SendStream;
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::server::TlsStream;

pub struct Https {
    listener: TcpListener,
    acceptor: TlsAcceptor,
    /// The file that a client must trust.
    pub certificate: NamedTempFile,
    pub port: u16,
}

impl Https {
    pub async fn start(protocol: &str) -> Self {
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".into(), "upstream.invalid".into()]).unwrap();
        let certificate = NamedTempFile::new().unwrap();
        std::fs::write(certificate.path(), issued.cert.pem()).unwrap();
        let key = PrivateKeyDer::Pkcs8(issued.signing_key.serialize_der().into());
        let builder = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let mut config = builder.with_single_cert(vec![issued.cert.der().clone()], key).unwrap();
        config.alpn_protocols = vec![protocol.into()];
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { port: listener.local_addr().unwrap().port(), listener, acceptor: Arc::new(config).into(), certificate }
    }

    pub fn url(&self) -> String {
        format!("https://127.0.0.1:{}/", self.port)
    }

    async fn accept(&self) -> TlsStream<TcpStream> {
        let (socket, _) = self.listener.accept().await.unwrap();
        socket.set_nodelay(true).unwrap();
        self.acceptor.accept(socket).await.unwrap()
    }

    /// Answers one request in HTTP/1.1, and closes without `close_notify`.
    pub async fn answer(&self, response: &str) {
        let mut socket = BufReader::new(self.accept().await);
        while socket.read_line(&mut String::new()).await.unwrap() > 2 {}
        socket.write_all(response.as_bytes()).await.unwrap();
        socket.flush().await.unwrap();
    }

    /// Allows 100 streams on a connection, refuses the first request unseen, and hands over the body of each later one.
    pub fn serve_http2(self) -> mpsc::UnboundedReceiver<(usize, SendStream<Bytes>)> {
        let (bodies, received) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            for number in 0.. {
                let (socket, bodies) = (self.accept().await, bodies.clone());
                tokio::spawn(async move {
                    let mut connection =
                        h2::server::Builder::new().max_concurrent_streams(100).handshake(socket).await.unwrap();
                    while let Some(Ok((_, mut responder))) = connection.accept().await {
                        if number == 0 {
                            responder.send_reset(h2::Reason::REFUSED_STREAM);
                        } else {
                            let body = responder.send_response(hyper::Response::new(()), false).unwrap();
                            bodies.send((number, body)).unwrap();
                        }
                    }
                });
            }
        });
        received
    }
}
