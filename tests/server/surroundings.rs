//! The process among orchestrators: its log pipe, its signals and its variables.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[tokio::test]
async fn a_log_that_nobody_reads_holds_up_neither_requests_nor_the_stop() {
    for resumes in [false, true] {
        let mut child = binary().args(["--port", "0", "--log-level", "debug"]).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
        let origin =
            lines.find_map(|line| Some(line.split_once("streams at ")?.1.split_once("/v1")?.0.to_owned())).unwrap();
        let (client, long_name) = (client().build().unwrap(), "x".repeat(900));
        for _ in 0..3000 {
            assert_eq!(client.get(format!("{origin}/v1/stream/{long_name}")).send().await.unwrap().status(), 404);
        }
        let metrics = client.get(format!("{origin}/metrics")).send().await.unwrap().text().await.unwrap();
        let dropped = metrics.lines().find_map(|line| line.strip_prefix("durable_streams_dropped_log_lines_total "));
        assert!((500..3000).contains(&dropped.unwrap().parse::<u32>().unwrap()));
        assert!(!resumes || lines.any(|line| line.contains("lines of the log were dropped")));

        kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
        eventually("it exited", async || child.try_wait().unwrap().is_some()).await;
        assert!(child.wait().unwrap().success());
    }
}

#[tokio::test]
async fn signals_from_terminals_and_log_rotation_are_ignored_and_quit_stops_in_order() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    for signal in [Signal::HUP, Signal::USR1, Signal::USR2, Signal::PIPE, Signal::XFSZ] {
        server.signal(signal);
        server.get("/readyz").await.is(200);
    }
    server.signal(Signal::QUIT);
    assert!(server.wait().success() && data.path("CLOSED").exists());
}

/// The line with which the server refuses to start, after any warnings.
fn refusal_with(variables: &[(&str, &str)]) -> String {
    let mut child =
        binary().args(["--port", "0"]).envs(variables.iter().copied()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| line.starts_with("error: ") || line.contains("serving streams"));
    child.kill().and_then(|()| child.wait()).unwrap();
    line.unwrap()
}

#[tokio::test]
async fn every_empty_variable_counts_as_unset() {
    let help = String::from_utf8(run(&["--help"]).stdout).unwrap();
    let names: Vec<&str> = help.split([' ', '=', ']', '\n']).filter(|word| word.starts_with("DS_")).collect();
    assert!(names.len() > 50);
    for empty in ["", " \r\n", "\"\"", " # none"] {
        let server = Server::spawn(binary().envs(names.iter().map(|name| (name, empty))), None);
        server.create("s", TEXT).await;
        assert!(server.log().contains("has no credentials") && server.log().contains("held in memory"));
        let health =
            binary().args(["health", "--port", server.port()]).envs(names.iter().map(|name| (name, empty))).status();
        assert!(health.unwrap().success());
    }
}

#[test]
fn an_empty_or_unexpanded_credential_never_opens_the_server_to_the_network() {
    for name in ["DS_AUTH_TOKEN", "DS_AUTH_TOKEN_FILE", "DS_JWT_SECRET", "DS_JWT_SECRET_FILE", "DS_JWKS_URL"] {
        for exposure in
            [("DS_HOST", "0.0.0.0"), ("DS_TRUSTED_PROXY", "127.0.0.1"), ("DS_PUBLIC_URL", "https://a.example")]
        {
            let line = refusal_with(&[(name, "''"), exposure, ("DS_ALLOW_ANONYMOUS", "")]);
            assert!(line.contains("--allow-anonymous"), "{line}");
        }
    }
    for reference in ["$(ds-token)", "${TOKEN:-}", "$TOKEN", "\"${TOKEN}\""] {
        assert!(refusal_with(&[("DS_AUTH_TOKEN", reference)]).contains("never expanded"));
    }
}

#[tokio::test]
async fn variables_are_read_as_env_files_and_config_maps_write_them() {
    let data = DataDir::new();
    let variables = [
        ("DS_PORT", "tcp://10.0.0.1:4437"),
        ("DS_DATA_DIR", &format!("\"{}\"\r", data.as_str())),
        ("DS_CACHE_SIZE", "2Mi # for the test"),
        ("DS_COMPRESS", "'True' "),
        ("DS_ALLOW_ANONYMOUS", "false\n"),
        ("DS_PUBLIC_READ", "a/**,\n\"b/**\"\n"),
        ("DS_STREAM_ROOT", "\"/overridden\""),
        ("DS_AUTH_TOKEN", "'a#b'\n"),
    ];
    let server = Server::spawn(binary().args(["--stream-root=/v1/stream"]).envs(variables), None);
    assert!(server.log().contains("DS_PORT is ignored") && server.log().contains("DS_AUTH_TOKEN is in quotes"));
    server.put("b/1", TEXT).bearer("'a#b'").body("x".repeat(9000)).await.is(201);
    assert_eq!(server.get("b/1").header("accept-encoding", "gzip").await.header("content-encoding"), Some("gzip"));
    assert!(server.get("/metrics").bearer("'a#b'").await.text().contains("cache_limit_bytes 2097152\n"));
    assert!(data.path("FORMAT").exists());

    let listed = binary().arg("ls").env("DS_URL", format!("'{}'", server.origin)).env("DS_TOKEN", "").output().unwrap();
    assert!(String::from_utf8(listed.stdout).unwrap().contains("b/1"));
}

#[test]
fn the_port_can_come_from_a_platforms_own_variable() {
    let server = Server::start(&[]);
    for reference in ["$PORT", "${PORT}", "$(PORT)"] {
        assert!(
            binary().arg("health").env("DS_PORT", reference).env("PORT", server.port()).status().unwrap().success()
        );
    }
    assert!(refusal_to_start(&["--port", "$PORT"]).contains("the variable PORT"));
}
