//! Traces, which go to an OpenTelemetry collector if the standard variables name one.
//!
//! Each request has a span, which joins its caller's `traceparent`, and so has each call to an upstream or a webhook. A
//! span holds only what is set here by name. So no header, query or body gets into one, and of a called URL only the host.
//! While traces are off, a request pays for two loads of an unset static.

mod exporter;

use std::sync::OnceLock;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use quick_cache::sync::Cache;
use reqwest::Url;

use crate::protocol::Name;

/// The server stops within five seconds, and this is what is left of those.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_NOTED_WRITES: usize = 16_384;
/// W3C asks that this much be passed on. A longer state would let callers fill the memory of the noted writes.
const MAX_STATE_BYTES: usize = 512;
const PARENT: HeaderName = HeaderName::from_static("traceparent");
const STATE: HeaderName = HeaderName::from_static("tracestate");
pub const HEADERS: [HeaderName; 2] = [PARENT, STATE];

static TRACES: OnceLock<Traces> = OnceLock::new();

struct Traces {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
    /// The last write to each of some streams, whose trace a webhook call for that stream goes on.
    last_writes: Cache<Name, Trace>,
}

/// A place in a trace, from which other work can go on.
#[derive(Clone)]
pub struct Trace(SpanContext);

/// It ends when it is dropped.
pub struct Span(Box<OpenSpan>);

struct OpenSpan {
    context: Context,
    method: &'static str,
    /// A call whose time runs out is just dropped.
    is_unanswered_call: bool,
}

/// Starts the thread that exports spans, if the variables ask for that. A mistake in them leaves traces off, since a
/// platform may set them for every program that it runs.
pub fn start() {
    match exporter::from_environment() {
        Ok(None) => {}
        Ok(Some(provider)) => {
            let (tracer, last_writes) = (provider.tracer(env!("CARGO_PKG_NAME")), Cache::new(MAX_NOTED_WRITES));
            TRACES.get_or_init(|| Traces { provider, tracer, last_writes });
            tracing::info!("traces go out by OTLP over HTTP");
        }
        Err(cause) => tracing::warn!("traces are off, since {cause}"),
    }
}

/// Exports the spans that are still waiting.
pub fn stop() {
    if let Some(Err(error)) = TRACES.get().map(|traces| traces.provider.shutdown_with_timeout(FLUSH_TIMEOUT)) {
        tracing::warn!("the last traces were not exported: {error}");
    }
}

/// The span of a request that is being answered.
pub fn of(request: &Parts) -> Option<Trace> {
    TRACES.get().and_then(|_| request.extensions.get().cloned())
}

pub fn note_write(stream: &Name, trace: Trace) {
    TRACES.get().inspect(|traces| traces.last_writes.insert(stream.clone(), trace));
}

/// That of the first of these streams whose last write is known.
pub fn last_write_among<'a>(mut streams: impl Iterator<Item = &'a Name>) -> Option<Trace> {
    TRACES.get().and_then(|traces| streams.find_map(|stream| traces.last_writes.get(stream)))
}

impl Span {
    /// Probes would fill a backend with traces that nobody reads, so `probe_paths` get a span only within a caller's trace.
    pub fn of_request(request: &mut Parts, probe_paths: &[&str]) -> Option<Self> {
        let traces = TRACES.get()?;
        if probe_paths.contains(&request.uri.path()) && !request.headers.contains_key(PARENT) {
            return None;
        }
        let joined = |name: HeaderName| {
            let value = Vec::from_iter(request.headers.get_all(&name).iter().map(HeaderValue::as_bytes)).join(&b',');
            Some((name, HeaderValue::try_from(value).ok().filter(|it| (1..=MAX_STATE_BYTES).contains(&it.len()))?))
        };
        let sent = HEADERS.into_iter().filter_map(joined).collect();
        let caller = TraceContextPropagator::new().extract_with_context(&Context::new(), &HeaderExtractor(&sent));
        let path = KeyValue::new("url.path", request.uri.path().to_owned());
        let span = Self::start(traces, (SpanKind::Server, &caller), &request.method, [path]);
        request.extensions.insert(Trace(span.0.context.span().span_context().clone()));
        Some(span)
    }

    /// Also gives the call those of the trace's [`HEADERS`] that are not `stripped`.
    pub fn of_call(
        cause: Option<Trace>,
        method: &Method,
        url: &Url,
        headers: &mut HeaderMap,
        stripped: &[HeaderName],
    ) -> Option<Self> {
        let traces = TRACES.get()?;
        let cause = cause.map_or_else(Context::new, |Trace(cause)| Context::new().with_remote_span_context(cause));
        let server = [
            KeyValue::new("server.address", url.host_str().unwrap_or_default().to_owned()),
            KeyValue::new("server.port", i64::from(url.port_or_known_default().unwrap_or_default())),
        ];
        let (span, mut added) = (Self::start(traces, (SpanKind::Client, &cause), method, server), HeaderMap::new());
        TraceContextPropagator::new().inject_context(&span.0.context, &mut HeaderInjector(&mut added));
        for (name, value) in added.iter().filter(|(name, value)| !value.is_empty() && !stripped.contains(name)) {
            headers.insert(name, value.clone());
        }
        Some(span)
    }

    fn start(
        traces: &Traces,
        (kind, parent): (SpanKind, &Context),
        method: &Method,
        further: impl IntoIterator<Item = KeyValue>,
    ) -> Self {
        let (method, is_unanswered_call) = (label(method), kind == SpanKind::Client);
        let attributes = further.into_iter().chain([KeyValue::new("http.request.method", method)]);
        let span = traces.tracer.span_builder(method).with_kind(kind).with_attributes(attributes);
        let context = parent.with_span(span.start_with_context(&traces.tracer, parent));
        Self(Box::new(OpenSpan { context, method, is_unanswered_call }))
    }

    pub fn end_request(self, operation: &'static str, status: StatusCode) {
        self.0.context.span().update_name(format!("{} {operation}", self.0.method));
        self.end(status, status.is_server_error());
    }

    pub fn end_call(mut self, status: StatusCode) {
        self.0.is_unanswered_call = false;
        self.end(status, status.as_u16() >= 400);
    }

    fn end(self, status: StatusCode, has_failed: bool) {
        self.0.context.span().set_attribute(KeyValue::new("http.response.status_code", i64::from(status.as_u16())));
        if has_failed {
            self.0.fail(status.as_str());
        }
    }
}

impl OpenSpan {
    fn fail(&self, cause: &str) {
        self.context.span().set_attribute(KeyValue::new("error.type", cause.to_owned()));
        self.context.span().set_status(Status::error(""));
    }
}

impl Drop for OpenSpan {
    fn drop(&mut self) {
        if self.is_unanswered_call {
            self.fail("no_answer");
        }
    }
}

/// A client can make up any method, and backends index these names.
fn label(method: &Method) -> &'static str {
    let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    known.into_iter().find(|known| method == *known).unwrap_or("_OTHER")
}
