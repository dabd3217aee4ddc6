use crate::support::*;

#[test]
fn a_bad_flag_gets_one_line() {
    let mistakes: [(&[&str], &str); 8] = [
        (&["--prot", "1"], "--port"),
        (&["--port", "70000"], "65535"),
        (&["--long-poll-timeout", "30"], "500ms"),
        (&["--max-append", "2GiB"], "1GiB"),
        (&["--cache-size", "lots"], "4MiB"),
        (&["--stream-root", "v1/{x}"], "/v1/stream"),
        (&["--ttl-mode", "rolling"], "sliding"),
        (&["--port", "0", "--data-dir", "/dev/null"], "data directory"),
    ];
    for (arguments, hint) in mistakes {
        let line = refusal_to_start(arguments);
        assert!(line.contains(hint), "{line}");
    }
}

#[test]
fn a_busy_port_gets_one_line() {
    let server = Server::start(&[]);
    assert!(refusal_to_start(&["--port", server.port()]).contains("in use"));
}

#[test]
fn a_locked_directory_gets_one_line() {
    let data = DataDir::new();
    let _server = Server::on_disk(&data, &[]);
    assert!(refusal_to_start(&["--port", "0", "--data-dir", data.as_str()]).contains("another process"));
    assert!(refusal_to_start(&["check", "--data-dir", data.as_str()]).contains("another process"));
}

#[test]
fn the_memory_store_says_that_it_is_one() {
    let log = Server::start(&[]).log();
    assert!(log.contains("held in memory") && log.contains("--data-dir"), "{log}");
}

#[test]
fn every_flag_has_a_variable() {
    let help = String::from_utf8(run(&["--help"]).stdout).unwrap();
    let flags: Vec<&str> = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next()).collect();
    assert!(flags.len() > 10);
    for flag in flags {
        assert!(help.contains(&format!("DS_{}", flag.to_uppercase().replace('-', "_"))), "{flag}");
    }
}

#[tokio::test]
async fn streams_can_live_at_bare_paths() {
    let server = Server::spawn(binary().env("DS_STREAM_ROOT", "/"), None);
    server.put("/chat/1", TEXT).body("x").await.is(201);
    server.call("PUT", "/chat/2").header("stream-forked-from", "/chat/1").await.is(201);
    assert_eq!(server.read("/chat/2").await, "x");
}

#[test]
fn an_unknown_variable_is_named_with_the_nearest_known_one() {
    let variables = [("DS_DATADIR", "secret"), ("DS_URL", "http://localhost:1"), ("DS_SERVICE_HOST", "127.0.0.1")];
    let log = Server::spawn(binary().envs(variables), None).log();
    let warnings: Vec<&str> = log.lines().filter(|line| line.contains("is unknown")).collect();
    assert!(matches!(warnings[..], [only] if only.contains("DS_DATADIR") && only.contains("DS_DATA_DIR")), "{log}");
    assert!(!log.contains("secret"));
    assert!(Server::spawn(binary().env("DS_DIR", "data"), None).log().contains("nearest name is DS_DATA_DIR"));
}

#[test]
fn a_fault_in_the_variables_for_traces_only_turns_them_off() {
    let endpoint = format!("http://127.0.0.1:{} ", free_port());
    for (name, value, outcome) in [
        ("SSL_CERT_FILE", "/dev/null", "traces go out"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "18446744073709551615", "traces are off, since OTEL_BSP_MAX_QUEUE_SIZE"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "HTTP/JSON", "traces go out"),
        ("OTEL_BSP_SCHEDULE_DELAY", "0", "must be above 0"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "0", "must be above 0"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &endpoint.replace("//", "//user:word@"), "would not be sent"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", "traces are off, since OTEL_EXPORTER_OTLP_PROTOCOL"),
    ] {
        let log = Server::spawn(binary().env("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint).env(name, value), None).log();
        assert!(log.contains(outcome), "{log}");
    }
}
