//! `since`, `until`, `limit` and `records`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::support::*;

fn field(records: &[Value], key: &str) -> Vec<String> {
    records.iter().map(|record| record[key].as_str().unwrap().into()).collect()
}

fn time_of(record: &Value) -> Timestamp {
    record["time"].as_str().unwrap().parse().unwrap()
}

/// Appends each body in a later millisecond than the one before, and returns the records.
async fn spaced(server: &Server, content_type: &str, bodies: &[&'static str]) -> Vec<Value> {
    server.create("s", content_type).await;
    for body in bodies {
        server.append("s", content_type, *body).await;
        let later = Timestamp::now() + SignedDuration::from_millis(2);
        eventually("the clock moved on", async || Timestamp::now() > later).await;
    }
    server.messages("s", "-1", "records=true").await.0
}

#[tokio::test]
async fn since_and_until_split_a_stream_at_a_time() {
    for server in each_store(&[]) {
        let records = spaced(&server, JSON, &["1", "[2,3]", "4"]).await;
        let (times, offsets) = (field(&records, "time"), field(&records, "offset"));
        assert!(times[0] < times[1] && times[1] == times[2] && times[2] < times[3], "{times:?}");
        let page = server.get(&format!("s?since={}", times[1])).await.is(200);
        assert_eq!((page.text(), page.header("stream-start-offset")), ("[2,3,4]".into(), Some(&*offsets[1])));
        let page = server.get(&format!("s?until={}", times[1])).await.is(200);
        assert_eq!((page.text(), page.next()), ("[1]".into(), offsets[1].clone()));
        assert_eq!((page.header("stream-until-reached"), page.header("stream-up-to-date")), (Some("true"), None));
        for (query, expected) in [
            (format!("since={}&until={}", times[1], times[3]), "[2,3]"),
            (format!("since={}", times[1].replace('Z', "000000001Z")), "[4]"),
            (format!("since={}&offset={}", times[1], offsets[2]), "[3,4]"),
            (format!("since={}&until={}", times[3], times[0]), "[]"),
            (format!("until={}", offsets[2]), "[1,2]"),
            (format!("offset={}&until={}", offsets[3], offsets[1]), "[]"),
            ("since=1960-01-01T00:00:00Z&until=9999-12-31T23:59:59Z".into(), "[1,2,3,4]"),
            ("since=2999-01-01T00:00:00Z".into(), "[]"),
            ("last=3&limit=2".into(), "[2,3]"),
        ] {
            assert_eq!(server.read(&format!("s?{query}")).await, expected, "{query}");
        }
        server.get(&format!("s?until={}", moved(&offsets[1], 1))).await.fails(400, "INVALID_OFFSET", "inside");
    }
}

#[tokio::test]
async fn times_are_taken_as_people_paste_them_and_anything_else_gets_an_example() {
    let server = Server::start(&[]);
    let time = time_of(&spaced(&server, JSON, &["1", "2"]).await[1]);
    let [east, west] = [330, -480].map(|minutes| format!("{:.3}", time + SignedDuration::from_mins(minutes)));
    let utc = format!("{time:.3}");
    for spelling in [
        east.replace('Z', "+05:30"),
        east.replace('Z', "%2B05:30"),
        east.replace('Z', "+05:30").replace('T', "%20"),
        west.replace('Z', "-08:00").replace('T', "+"),
        utc.to_lowercase(),
        utc.replace('Z', "0000000000000000000000Z"),
    ] {
        assert_eq!(server.read(&format!("s?since={spelling}")).await, "[2]", "{spelling}");
    }
    let wrong = ["", "yesterday", "1700000000", "2030-01-31", "2030-01-31T12:00:00", "2030-02-30T12:00:00Z"];
    for text in wrong.into_iter().chain(["20300131T120000Z", "2030-01-31T12:00:00.Z", "2030-01-31T12:00:00.é1Z"]) {
        for key in ["since", "until"] {
            server.get(&format!("s?{key}={text}")).await.fails(400, "INVALID_QUERY", "2030-01-31T12:00:00Z");
        }
    }
    for query in ["limit=0", "limit=-1", "limit=1&limit=2", "records=yes", "Since=x", &format!("last=1&since={utc}")] {
        server.get(&format!("s?{query}")).await.fails(400, "INVALID_QUERY", "");
    }
}

#[tokio::test]
async fn a_search_finds_every_time_in_a_long_stream_and_its_fork() {
    for server in each_store(&[]) {
        let mut rng = fastrand::Rng::with_seed(1);
        server.create("source", JSON).await;
        for (name, count) in [("source", 60), ("s", 20)] {
            for _ in 0..count {
                let text = "x".repeat(rng.choice([1, 100, 100, 30_000, 300_000]).unwrap());
                server.append(name, JSON, json!(vec![text; rng.usize(1..4)]).to_string()).await;
            }
            server.fork("s", "source").await;
        }
        let (records, _) = server.messages("s", "-1", "records=true").await;
        let (times, offsets) = (field(&records, "time"), field(&records, "offset"));
        assert!(times.is_sorted() && offsets[1..] == field(&records, "next_offset")[..offsets.len() - 1]);
        for time in times.iter().step_by(5) {
            let first = &offsets[times.partition_point(|other| other < time)];
            let page = server.get(&format!("s?since={time}&limit=1")).await.is(200);
            assert_eq!(page.header("stream-start-offset"), Some(&**first));
        }
    }
}

#[tokio::test]
async fn a_limit_counts_messages_or_bytes_and_the_next_offset_goes_on_exactly() {
    for server in each_store(&[]) {
        server.put("json", JSON).body("[1,[2,2],3,4,5]").await.is(201);
        server.put("text", TEXT).body("aé€b🏁").await.is(201);
        server.put("bytes", BINARY).body("abcde").await.is(201);
        for (name, expected) in [
            ("json", &["[1,[2,2]]", "[3,4]", "[5]"][..]),
            ("text", &["a", "é", "€", "b", "🏁"]),
            ("bytes", &["ab", "cd", "e"]),
        ] {
            let mut offset = "-1".to_owned();
            for (number, text) in (1..).zip(expected) {
                let page = server.get(&format!("{name}?offset={offset}&limit=2")).await.is(200);
                assert_eq!(
                    (&*page.text(), page.header("stream-up-to-date").is_some()),
                    (*text, number == expected.len())
                );
                offset = page.next();
            }
        }
        server.close("json").await;
        assert_eq!(server.get("json?limit=4").await.header("stream-closed"), None);
        assert_eq!(server.get("json?limit=99999999999999999999").await.header("stream-closed"), Some("true"));
    }
}

#[tokio::test]
async fn records_keep_every_byte() {
    for server in each_store(&[]) {
        let start = server.create("json", JSON).await;
        let tail = server.append("json", JSON, "[1.10, {\"b\" :\n1e400}]").await;
        let page = server.get("json?records=true").await.is(200);
        let (time, middle) = (page.json()[0]["time"].clone(), moved(&start, 5));
        let record =
            |from, to, data| format!(r#"{{"offset":"{from}","next_offset":"{to}","time":{time},"data":{data}}}"#);
        assert_eq!(
            page.text(),
            format!("[{},{}]", record(&start, &middle, "1.10"), record(&middle, &tail, "{\"b\" :\n1e400}"))
        );

        server.put("text", TEXT).body("a\r\n\"\0").await.is(201);
        server.append("text", TEXT, &b"\xE2\x82"[..]).await;
        let page = server.get("text?records=true").await.is(200);
        assert_eq!(page.header("content-type"), Some(JSON));
        let records = page.json();
        assert_eq!(
            [&records[0]["data"], &records[1]["data"], &records[1]["encoding"]],
            ["a\r\n\"\0", "4oI=", "base64"]
        );

        let appends = [noise(1, 10), noise(2, 5 << 20), noise(3, 100_000)];
        server.create("bytes", BINARY).await;
        for append in &appends {
            server.append("bytes", BINARY, append.clone()).await;
        }
        server.close("bytes").await;
        let (records, _) = server.messages("bytes", "-1", "records=true").await;
        assert!(field(&records, "data") == appends.map(|append| STANDARD.encode(append)));
        let mut events = server.get("bytes?offset=-1&records=true&live=sse").events().await;
        assert_eq!(events.headers.get("stream-sse-data-encoding"), None);
        let batches = events.rest().await;
        let parse = |data: &String| serde_json::from_str::<Vec<Value>>(data).unwrap();
        assert!(batches.iter().flat_map(|batch| &batch.data).flat_map(parse).collect::<Vec<_>>() == records);
        assert!(batches.last().unwrap().closed);
    }
}

#[tokio::test]
async fn live_reads_wait_for_their_start_and_stop_at_their_end() {
    for server in each_store(&["--sse-lifetime", "1h", "--long-poll-timeout", "1h"]) {
        let middle = server.put("s", JSON).body("[1,2]").await.is(201).next();
        let mut limited = server.get("s?offset=-1&limit=4&live=sse").events().await;
        assert_eq!(limited.data().await, "[1,2]");
        let soon = Timestamp::now() + SignedDuration::from_secs(2);
        let mut later = server.get(&format!("s?since={soon}&live=sse&records=true")).events().await;
        let mut earlier = server.get(&format!("s?offset=-1&until={soon}&live=sse")).events().await;
        server.append("s", JSON, "[3,4,5]").await;
        assert_eq!(limited.rest().await.into_iter().flat_map(|batch| batch.data).collect::<String>(), "[3,4]");

        let ended = server.get(&format!("s?offset=now&until={soon}&live=long-poll")).await.is(204);
        assert!(Timestamp::now() >= soon && ended.header("stream-until-reached") == Some("true"));
        let last = earlier.rest().await.pop().unwrap();
        assert!(last.reaches_until && !last.closed);
        server.append("s", JSON, "6").await;
        let first: Value = later.data().await.parse().unwrap();
        assert!(time_of(&first[0]) >= soon && first[0]["offset"] == last.next, "{first}");

        let bounded = format!("s?offset=-1&until={middle}&live=sse");
        let batches = server.get(&bounded).events().await.rest().await;
        assert_eq!((batches.len(), batches[0].data.as_deref(), batches[0].up_to_date), (1, Some("[1,2]"), false));
        server.get(&bounded).header("last-event-id", &middle).await.is(204);

        server.put("text", TEXT).body(&b"a\xC3"[..]).await.is(201);
        let mut text = server.get("text?offset=-1&limit=4&live=sse").events().await;
        server.append("text", TEXT, &b"\xA9bc"[..]).await;
        assert_eq!(text.rest().await.into_iter().flat_map(|batch| batch.data).collect::<String>(), "aéb");
    }
}

#[tokio::test]
async fn each_form_has_its_own_tag_and_is_cached_only_when_it_is_final() {
    let server = Server::start(&[]);
    let tail = server.put("s", JSON).body("[1,2]").await.is(201).next();
    let (past, future) = ("2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z");
    let mut tags = std::collections::HashSet::new();
    for (query, is_cached) in [
        (String::new(), true),
        (format!("since={past}"), false),
        (format!("since={past}&limit=1"), true),
        (format!("until={future}"), false),
        (format!("until={tail}"), false),
        (format!("until={}", moved(&tail, -2)), true),
        ("limit=2".into(), false),
        ("limit=3&records=true".into(), false),
        ("records=true".into(), false),
    ] {
        let page = server.get(&format!("s?{query}")).await.is(200);
        assert_eq!(page.header("cache-control") != Some("no-store"), is_cached, "{query}");
        let tag = page.header("etag").unwrap();
        assert!(tags.insert(tag.to_owned()), "{query}");
        server.get(&format!("s?{query}")).header("if-none-match", tag).await.is(304);
    }
    assert_eq!(server.get("s?until=now").await.header("cache-control"), Some("no-store"));
    server.close("s").await;
    assert!(server.get("s?records=true").await.header("cache-control").unwrap().contains("max-age=60"));
}

#[tokio::test]
async fn times_do_not_go_back_with_the_clock() {
    for stop in [Server::stop, Server::kill] {
        let (data, clock) = (DataDir::new(), WrongClock::days_ahead(0));
        let server = Server::spawn(&mut clock.binary(), Some(&data));
        server.create("s", JSON).await;
        for (number, days) in [0, 400, 0, 0].into_iter().enumerate() {
            clock.set_days_ahead(days);
            server.append("s", JSON, number.to_string()).await;
        }
        let (before, _) = server.messages("s", "-1", "records=true").await;
        stop(server);
        let server = Server::on_disk(&data, &[]);
        server.fork("fork", "s").await.is(201);
        server.append("fork", JSON, "4").await;
        let (after, _) = server.messages("fork", "-1", "records=true").await;
        assert!(after[..4] == before && field(&after, "time").is_sorted(), "{after:?}");
        assert_eq!(server.read(&format!("fork?since={}", time_of(&after[1]))).await, "[1,2,3,4]");
    }
}
