//! What a document's history and its size cost a write.

use std::time::Instant;

use serde_json::{Value, json};

use crate::client::Connection;
use crate::server::{Server, directory};
use crate::spread;

/// Each write replaces a few characters of 10 kB, under a version of the writer's choice.
pub async fn long_history() {
    const ROUNDS: u64 = 5;
    const TIMED: u64 = 2000;
    for (merge_type, fields) in [("none", ""), ("simpleton", "merge-type: simpleton\r\n")] {
        let mut subjects = Vec::new();
        for history in [10_000, 100_000] {
            let data = directory();
            edit(&Server::on_one_core(&data, &[]), fields, 0..history).await;
            let (server, started) = (Server::on_one_core(&data, &[]), Instant::now());
            edit(&server, fields, history..history + 1).await;
            println!("  {merge_type}: the first write after {history} versions took {:.1?}", started.elapsed());
            subjects.push((server, history + 1, data));
        }
        let mut costs = [Vec::new(), Vec::new()];
        for round in 0..ROUNDS {
            for ((server, written, _), costs) in subjects.iter().zip(&mut costs) {
                let (first, before) = (written + round * TIMED, server.processor_seconds());
                edit(server, fields, first..first + TIMED).await;
                costs.push((server.processor_seconds() - before) * 1e6 / TIMED as f64);
            }
        }
        let ratios = costs[0].iter().zip(&costs[1]).map(|(short, long)| long / short).collect();
        let [short, long] = costs.map(spread);
        println!("  {merge_type}: {short} µs, then {long} µs, ratio {}", spread(ratios));
    }
}

async fn edit(server: &Server, fields: &str, numbers: std::ops::Range<u64>) {
    let mut writer = Connection::open(server).await;
    let common = writer.headers.replace("application/octet-stream", "text/plain") + fields;
    for number in numbers {
        let (at, len) = if number == 0 { (0, 0) } else { (number * 7919 % 9990, 8) };
        writer.headers =
            format!("{common}version: \"me-{}\"\r\ncontent-range: text [{at}:{}]\r\n", 10_000 + 16 * number, at + len);
        let content = if number == 0 { "x".repeat(10_000) } else { format!("{number:08}") };
        writer.call("PUT", "document", content.as_bytes()).await;
    }
}

/// The document is a list of records of 50 bytes, and each write changes a number in one of them.
pub async fn large_json() {
    const PATCHES: usize = 4000;
    for records in [200, 20_000, 160_000] {
        let server = Server::with_flags("exec", &[]);
        let mut items: Vec<Value> =
            (0..records).map(|id| json!({ "id": id, "n": 0, "title": "a task to be done" })).collect();
        let mut writer = Connection::open(&server).await;
        let mut write = async |method, name, fields: &str, body: String| {
            writer.headers = format!("host: bench\r\n{fields}");
            writer.call(method, name, body.as_bytes()).await.to_vec()
        };
        let patch = |number: usize| {
            json!([{ "op": "replace", "path": format!("/{}/n", number * 7919 % records), "value": number }]).to_string()
        };
        let (whole, typed) = ("content-type: application/json\r\n", "content-type: application/json-patch+json\r\n");
        for (name, fields) in [("d", ""), ("merged", "merge-type: json\r\n"), ("whole", "")] {
            write("PUT", name, &format!("{whole}{fields}version: \"0\"\r\n"), json!(items).to_string()).await;
        }
        let before = server.processor_seconds();
        for number in 0..PATCHES {
            write("PATCH", "d", typed, patch(number)).await;
        }
        let cost = (server.processor_seconds() - before) * 1e6 / PATCHES as f64;
        println!("  {} bytes: a JSON Patch costs {cost:.0} µs", json!(items).to_string().len());

        // The largest array is beyond what the server merges.
        let mut times = Vec::new();
        for number in (1_usize..=21).filter(|_| records <= 20_000) {
            let fields = format!("{typed}version: \"{number}\"\r\nparents: \"{}\"\r\n", number.saturating_sub(2));
            let started = Instant::now();
            write("PATCH", "merged", &fields, patch(number)).await;
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }
        if !times.is_empty() {
            println!("    one that is concurrent with another takes {} ms", spread(times.split_off(1)));
        }

        for number in 1..=50 {
            items[number * 7919 % records]["n"] = number.into();
            write("PUT", "whole", whole, json!(items).to_string()).await;
        }
        let listed: Value =
            serde_json::from_slice(&write("GET", "__ds/streams?prefix=whole", "", String::new()).await).unwrap();
        println!("    with 50 more whole versions it takes {} bytes", listed["streams"][0]["bytes"]);
    }
}
