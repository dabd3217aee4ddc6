//! Setting up the export of spans from OpenTelemetry's standard variables.

use std::time::Duration;
use std::{env, thread};

use opentelemetry::KeyValue;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use reqwest::Url;
use reqwest::blocking::Client;

const PREFIX: &str = "OTEL_EXPORTER_OTLP_";
const DEFAULT_TIMEOUT_MILLIS: u64 = 10_000;
/// The SDK allocates its whole queue at the start.
const MAX_QUEUE_SIZE: usize = 1_000_000;

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// The variable for traces alone wins over that for every signal.
fn exporter_setting(name: &str) -> Option<String> {
    variable(&format!("{PREFIX}TRACES_{name}")).or_else(|| variable(&format!("{PREFIX}{name}")))
}

/// Returns `None` if the variables ask for no traces, and else any fault in them.
pub fn from_environment() -> Result<Option<SdkTracerProvider>, String> {
    let is = |name: &str, value: &str| variable(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
    let of_all_signals = || Some(format!("{}/v1/traces", exporter_setting("ENDPOINT")?.trim_end_matches('/')));
    let endpoint = variable(&format!("{PREFIX}TRACES_ENDPOINT")).or_else(of_all_signals);
    let is_off = is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none");
    let Some(endpoint) = endpoint.filter(|_| !is_off) else { return Ok(None) };
    if variable("OTEL_TRACES_EXPORTER").is_some_and(|names| !names.to_ascii_lowercase().contains("otlp")) {
        return Err("OTEL_TRACES_EXPORTER must be otlp or none".into());
    }
    if variable("OTEL_BSP_MAX_QUEUE_SIZE").is_some_and(|size| !matches!(size.parse(), Ok(1..=MAX_QUEUE_SIZE))) {
        return Err(format!("OTEL_BSP_MAX_QUEUE_SIZE must be from 1 to {MAX_QUEUE_SIZE}"));
    }
    // The first would keep a core busy, and the second would fail every export.
    let is_zero = |setting: Option<String>| setting.is_some_and(|millis| millis.parse() == Ok(0_u64));
    if is_zero(variable("OTEL_BSP_SCHEDULE_DELAY")) || is_zero(exporter_setting("TIMEOUT")) {
        return Err(format!("OTEL_BSP_SCHEDULE_DELAY and {PREFIX}TIMEOUT must be above 0"));
    }
    let mut resource = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    let names_service = variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
    if variable("OTEL_SERVICE_NAME").is_none() && !names_service {
        resource = resource.with_service_name(env!("CARGO_PKG_NAME"));
    }
    let provider = SdkTracerProvider::builder().with_resource(resource.build());
    Ok(Some(provider.with_batch_exporter(exporter(&endpoint)?).build()))
}

fn exporter(endpoint: &str) -> Result<SpanExporter, String> {
    let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or(format!("{PREFIX}ENDPOINT must be a URL such as http://localhost:4318"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(format!("a user in {PREFIX}ENDPOINT would not be sent; put Authorization in {PREFIX}HEADERS"));
    }
    let protocol = match exporter_setting("PROTOCOL").map(|name| name.to_ascii_lowercase()).as_deref() {
        None | Some("http/protobuf") => Protocol::HttpBinary,
        Some("http/json") => Protocol::HttpJson,
        _ => {
            return Err(format!(
                "{PREFIX}PROTOCOL must be http/protobuf or http/json; collectors take those on port 4318"
            ));
        }
    };
    let builder = SpanExporter::builder().with_http().with_protocol(protocol).with_http_client(client(&url)?);
    // The exporter reads the headers too, but lets an empty variable for traces hide the general one.
    let headers = exporter_setting("HEADERS").unwrap_or_default();
    let headers = headers.split(',').filter_map(|header| header.split_once('='));
    let builder =
        builder.with_headers(headers.map(|(name, value)| (name.trim().into(), value.trim().into())).collect());
    builder.with_endpoint(url).build().map_err(|error| error.to_string())
}

/// The exporter's own client would need root certificates even for plain HTTP, and use a proxy even for this machine.
fn client(url: &Url) -> Result<Client, String> {
    let timeout = exporter_setting("TIMEOUT").and_then(|millis| millis.parse::<u32>().ok());
    let mut builder =
        Client::builder().timeout(Duration::from_millis(timeout.map_or(DEFAULT_TIMEOUT_MILLIS, u64::from)));
    if url.scheme() == "http" {
        builder = builder.tls_certs_only([]);
    }
    if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
        builder = builder.no_proxy();
    }
    // A blocking client cannot be built within an asynchronous runtime.
    let building = thread::Builder::new().spawn(|| builder.build()).map_err(|error| error.to_string())?;
    let built = building.join().ok().and_then(Result::ok);
    built.ok_or("no HTTP client can be made; for https, install root certificates or set SSL_CERT_FILE".into())
}
