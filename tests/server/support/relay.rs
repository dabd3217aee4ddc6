//! A relay on loopback in front of the S3 server, which can fail, delay and miscarry its requests.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::runtime::{Builder, Runtime};

/// What becomes of a request.
#[derive(Clone, Copy)]
pub enum Treatment {
    Pass,
    Delay(Duration),
    /// It waits until the rule gives it another treatment.
    Hold,
    /// It gets this status, and goes no further.
    Refuse(u16),
    /// It takes effect, and yet gets this status.
    Misreport(u16),
    /// A write whose condition fails is reported as done.
    IgnoreCondition,
}

/// It is given each request's method and path.
type Rule = Box<dyn FnMut(&str, &str) -> Treatment + Send>;

pub struct Relay {
    pub origin: String,
    rule: Arc<Mutex<Rule>>,
    requests: Arc<Mutex<Vec<String>>>,
    /// It has a thread of its own, since a test blocks while its server starts.
    runtime: Option<Runtime>,
}

impl Relay {
    pub fn start(upstream: String) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let relay = Self {
            origin: format!("http://{}", listener.local_addr().unwrap()),
            rule: Arc::new(Mutex::new(Box::new(|_, _| Treatment::Pass))),
            requests: Arc::default(),
            runtime: Some(Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()),
        };
        let (rule, requests) = (relay.rule.clone(), relay.requests.clone());
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let serve = move |request: Request<Incoming>| {
            requests.lock().unwrap().push(format!("{} {}", request.method(), request.uri()));
            pass_on(request, rule.clone(), client.clone(), upstream.clone())
        };
        relay.runtime.as_ref().unwrap().spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let server = hyper::server::conn::http1::Builder::new();
                tokio::spawn(server.serve_connection(TokioIo::new(socket), service_fn(serve.clone())));
            }
        });
        relay
    }

    pub fn treat(&self, rule: impl FnMut(&str, &str) -> Treatment + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
    }

    /// How many requests have come with a method that starts so, and a URL that has this part.
    pub fn count(&self, method: &str, part: &str) -> usize {
        self.requests.lock().unwrap().iter().filter(|line| line.starts_with(method) && line.contains(part)).count()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn pass_on(
    request: Request<Incoming>,
    rule: Arc<Mutex<Rule>>,
    client: reqwest::Client,
    upstream: String,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let bare =
        |status: u16| Ok(Response::builder().status(status).header("etag", "\"0\"").body(Full::default()).unwrap());
    let (head, body) = request.into_parts();
    let Ok(body) = body.collect().await else { return bare(400) };
    let treatment = loop {
        let treatment = rule.lock().unwrap()(head.method.as_str(), head.uri.path());
        match treatment {
            Treatment::Hold => tokio::time::sleep(Duration::from_millis(20)).await,
            Treatment::Refuse(status) => return bare(status),
            Treatment::Delay(delay) => {
                tokio::time::sleep(delay).await;
                break treatment;
            }
            _ => break treatment,
        }
    };
    // The Host header stays the relay's, since it is signed.
    let request = client.request(head.method, format!("{upstream}{}", head.uri)).headers(head.headers);
    let Ok(answer) = request.body(body.to_bytes()).send().await else { return bare(502) };
    match treatment {
        Treatment::Misreport(status) => bare(status),
        Treatment::IgnoreCondition if answer.status() == 412 => bare(200),
        _ => {
            let mut response = Response::builder().status(answer.status());
            *response.headers_mut().unwrap() = answer.headers().clone();
            Ok(response.body(Full::new(answer.bytes().await.unwrap_or_default())).unwrap())
        }
    }
}
