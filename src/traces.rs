//! Traces, which go to an OpenTelemetry collector if the standard variables name one.
//!
//! Each request has a span, which joins its caller's `traceparent`, and so has each call to an upstream or a webhook. A
//! span holds only what is set here by name. So no header, query or body gets into one, and of a called URL only the host.
//! While traces are off, a request pays for two loads of an unset static.

use std::env;
use std::sync::OnceLock;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use quick_cache::sync::Cache;
use reqwest::Url;

use crate::protocol::Name;

/// The server stops within five seconds, and this is what is left of those.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_NOTED_WRITES: usize = 16_384;
const PREFIX: &str = "OTEL_EXPORTER_OTLP_";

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
pub struct Span(Box<(Context, Method)>);

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// The variable for traces alone wins over that for every signal.
fn exporter_setting(name: &str) -> Option<String> {
    variable(&format!("{PREFIX}TRACES_{name}")).or_else(|| variable(&format!("{PREFIX}{name}")))
}

/// Starts the thread that exports spans, if the variables ask for that. A mistake in them leaves traces off, since a
/// platform may set them for every program that it runs.
pub fn start() {
    let is = |name: &str, value: &str| variable(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
    let Some(endpoint) = exporter_setting("ENDPOINT") else { return };
    if is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none") {
        return;
    }
    match provider(&endpoint) {
        Ok(provider) => {
            let (tracer, last_writes) = (provider.tracer(env!("CARGO_PKG_NAME")), Cache::new(MAX_NOTED_WRITES));
            TRACES.get_or_init(|| Traces { provider, tracer, last_writes });
            tracing::info!("traces go out by OTLP over HTTP");
        }
        Err(cause) => tracing::warn!("traces are off, since {cause}"),
    }
}

fn provider(endpoint: &str) -> Result<SdkTracerProvider, String> {
    // The exporter would otherwise fall back to its default address.
    if !Url::parse(endpoint).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
        return Err(format!("{PREFIX}ENDPOINT must be a URL such as http://localhost:4318"));
    }
    if exporter_setting("PROTOCOL").is_some_and(|protocol| !matches!(&*protocol, "http/protobuf" | "http/json")) {
        return Err(format!("{PREFIX}PROTOCOL must be http/protobuf or http/json; collectors take those on port 4318"));
    }
    let exporter =
        opentelemetry_otlp::SpanExporter::builder().with_http().build().map_err(|error| error.to_string())?;
    let mut resource = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    let names_service = variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
    if variable("OTEL_SERVICE_NAME").is_none() && !names_service {
        resource = resource.with_service_name(env!("CARGO_PKG_NAME"));
    }
    Ok(SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build())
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
    pub fn of_request(request: &mut Parts) -> Option<Self> {
        let traces = TRACES.get()?;
        let caller =
            TraceContextPropagator::new().extract_with_context(&Context::new(), &HeaderExtractor(&request.headers));
        let path = KeyValue::new("url.path", request.uri.path().to_owned());
        let span = Self::start(traces, (SpanKind::Server, &caller), &request.method, [path]);
        request.extensions.insert(Trace(span.0.0.span().span_context().clone()));
        Some(span)
    }

    /// Also gives the call its `traceparent`.
    pub fn of_call(cause: Option<Trace>, method: &Method, url: &Url, headers: &mut HeaderMap) -> Option<Self> {
        let traces = TRACES.get()?;
        let cause = cause.map_or_else(Context::new, |Trace(cause)| Context::new().with_remote_span_context(cause));
        let server = [
            KeyValue::new("server.address", url.host_str().unwrap_or_default().to_owned()),
            KeyValue::new("server.port", i64::from(url.port_or_known_default().unwrap_or_default())),
        ];
        let span = Self::start(traces, (SpanKind::Client, &cause), method, server);
        TraceContextPropagator::new().inject_context(&span.0.0, &mut HeaderInjector(headers));
        Some(span)
    }

    fn start(
        traces: &Traces,
        (kind, parent): (SpanKind, &Context),
        method: &Method,
        further: impl IntoIterator<Item = KeyValue>,
    ) -> Self {
        let attributes = further.into_iter().chain([KeyValue::new("http.request.method", label(method))]);
        let span = traces.tracer.span_builder(label(method)).with_kind(kind).with_attributes(attributes);
        Self(Box::new((parent.with_span(span.start_with_context(&traces.tracer, parent)), method.clone())))
    }

    pub fn end_request(self, operation: &'static str, status: StatusCode) {
        self.0.0.span().update_name(format!("{} {operation}", label(&self.0.1)));
        self.end(Some(status), status.is_server_error());
    }

    /// Without a status, the call got no answer.
    pub fn end_call(self, status: Option<StatusCode>) {
        self.end(status, status.is_none_or(|status| status.as_u16() >= 400));
    }

    fn end(self, status: Option<StatusCode>, has_failed: bool) {
        let span = self.0.0.span();
        span.set_attributes(
            status.map(|status| KeyValue::new("http.response.status_code", i64::from(status.as_u16()))),
        );
        if has_failed {
            span.set_attribute(KeyValue::new(
                "error.type",
                status.map_or("no_answer".into(), |it| it.as_str().to_owned()),
            ));
            span.set_status(Status::error(""));
        }
    }
}

/// A client can make up any method, and backends index these names.
fn label(method: &Method) -> &'static str {
    let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    known.into_iter().find(|known| method == *known).unwrap_or("_OTHER")
}
