use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::support::*;

fn paths(page: &Value) -> Vec<String> {
    page["streams"].as_array().unwrap().iter().map(|stream| stream["path"].as_str().unwrap().into()).collect()
}

/// Every page's names, and every `next`.
async fn walk(server: &Server, query: &str, token: &str) -> (Vec<String>, Vec<String>) {
    let (mut names, mut cursors) = (Vec::new(), Vec::<String>::new());
    loop {
        let after: String = form_urlencoded::byte_serialize(cursors.last().map_or(&[], String::as_bytes)).collect();
        let page = server.get(&format!("__ds/streams?{query}&after={after}")).bearer(token).await.is(200).json();
        names.extend(paths(&page));
        let Some(next) = page["next"].as_str() else { return (names, cursors) };
        cursors.push(next.into());
    }
}

#[tokio::test]
async fn streams_are_listed_in_name_order_with_their_state() {
    for server in each_store(&[]) {
        let start = server.create("b/json", JSON).await;
        let next = server.append("b/json", JSON, "[1,2]").await;
        server.close("b/json").await;
        for name in ["b/é+ &", "a", "b", "c", "gone", "held", "__ds0", "__d"] {
            server.create(name, TEXT).await;
        }
        server.fork("fork", "held").await.is(201);
        server.create_document("doc", JSON, "{}").await;
        server.delete("gone").await;
        server.delete("held").await;
        server.get("__ds/jwks.json").await.is(200);

        let all = ["__d", "__ds0", "a", "b", "b/json", "b/é+ &", "c", "doc", "fork"];
        for limit in [1, 3, 9, 5000] {
            let (names, cursors) = walk(&server, &format!("limit={limit}"), "").await;
            assert_eq!((names, cursors.len()), (all.map(String::from).into(), 8 / limit));
        }
        assert_eq!(walk(&server, "prefix=b/", "").await.0, all[4..6]);
        assert_eq!(walk(&server, "prefix=b%2Fe%CC%81", "").await.0, all[5..6]);
        assert!(walk(&server, "prefix=__ds/", "").await.0.is_empty());
        assert_eq!(paths(&server.get("__ds/streams?prefix=b&after=a").await.json()), all[3..6]);

        let mut listed = server.get("__ds/streams?prefix=b/j").await.json()["streams"][0].take();
        assert!(listed["created_at"].take().as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
        let expected = json!({"path": "b/json", "kind": "stream", "content_type": JSON, "earliest_offset": start,
            "next_offset": next, "bytes": 4, "closed": true, "created_at": null, "forked_from": null,
            "fork_offset": null, "snapshots": []});
        assert_eq!(listed, expected);
        let document = &server.get("__ds/streams?prefix=doc").await.json()["streams"][0];
        assert_eq!([&document["kind"], &document["content_type"]], ["document", JSON]);
        for query in ["limit=0", "limit=-1", "limit=ten", "after=/v1/stream/a", "prefix=a&prefix=b"] {
            server.get(&format!("__ds/streams?{query}")).await.fails(400, "INVALID_QUERY", "");
        }
        server.call("PUT", "__ds/streams").await.is(405);
    }
}

#[tokio::test]
async fn a_caller_sees_what_it_may_read_and_no_other_name() {
    let data = DataDir::new();
    let flags = ["--auth-token", "root", "--jwt-secret", JWT_SECRET];
    let server = Server::on_disk(&data, &flags);
    let mine = ["me", "me/a", "me/b/c", "z/open"];
    let names = (0..8200).map(|number| format!("secret{number}/x")).chain(mine.map(String::from));
    stream::iter(names)
        .for_each_concurrent(64, async |name| drop(server.put(&name, TEXT).bearer("root").await.is(201)))
        .await;
    server.get("__ds/streams").await.fails(401, "MISSING_TOKEN", "Bearer");
    server.stop();

    let server = Server::on_disk(&data, &[&flags[..], &["--public-read", "z/*"]].concat());
    assert_eq!(paths(&server.get("__ds/streams").await.is(200).json()), ["z/open"]);
    server.get("__ds/streams").bearer("wrong").await.is(401);
    assert_eq!(walk(&server, "", &mint("write:** admin:**")).await.0, ["z/open"]);
    assert_eq!(walk(&server, "limit=1000", "root").await.0.len(), 8204);
    // These seek past the others, so one page does.
    assert_eq!(
        walk(&server, "", &mint("read:me read:me/** read:me/a read:m*")).await,
        (mine.map(String::from).into(), vec![])
    );
    assert_eq!(walk(&server, "prefix=me/b", &mint("read:me/**")).await.0, ["me/b/c"]);

    let (names, cursors) = walk(&server, "", &mint("read:*/a")).await;
    assert_eq!(names, ["me/a", "z/open"]);
    assert!(!cursors.is_empty() && !cursors.concat().contains("secret"), "{cursors:?}");
}

/// The names and the folders of every page, in order.
async fn walk_folders(server: &Server, query: &str, token: &str) -> Vec<String> {
    let (mut entries, mut after) = (Vec::new(), String::new());
    loop {
        let target = format!("__ds/streams?delimiter=/&{query}&after={after}");
        let page = server.get(&target).bearer(token).await.is(200).json();
        let mut shown: Vec<String> = serde_json::from_value(page["prefixes"].clone()).unwrap();
        shown.extend(paths(&page));
        shown.sort();
        entries.extend(shown);
        let Some(next) = page["next"].as_str() else { return entries };
        after = form_urlencoded::byte_serialize(next.as_bytes()).collect();
    }
}

#[tokio::test]
async fn a_delimiter_shows_each_folder_once_to_those_who_may_read_something_in_it() {
    for server in each_store(&["--auth-token", "root", "--jwt-secret", JWT_SECRET]) {
        let many = (0..70).map(|number| format!("f/a/{number}"));
        for name in many.chain(["f", "f/a", "f/a-b", "f/a0", "f/b/c/d", "f/gone/x", "g/x"].map(String::from)) {
            server.put(&name, TEXT).bearer("root").await.is(201);
        }
        server.call("DELETE", "f/gone/x").bearer("root").await.is(204);
        for limit in [1, 2, 100] {
            let entries = walk_folders(&server, &format!("prefix=f/&limit={limit}"), "root").await;
            assert_eq!(entries, ["f/a", "f/a-b", "f/a/", "f/a0", "f/b/"]);
            assert_eq!(walk_folders(&server, &format!("limit={limit}"), "root").await, ["f", "f/", "g/"]);
        }
        assert_eq!(walk_folders(&server, "prefix=f/", &mint("read:f/a/1 read:f/a/2 read:*/x")).await, ["f/a/"]);
        server.get("__ds/streams?delimiter=-").bearer("root").await.fails(400, "INVALID_QUERY", "delimiter");
    }
}

#[tokio::test]
async fn snapshots_are_listed_and_a_forks_source_is_named_to_those_who_may_read_it() {
    let server = Server::start(&["--auth-token", "root", "--jwt-secret", JWT_SECRET]);
    let tail = server.put("source", TEXT).bearer("root").body("abc").await.next();
    server.fork("fork", "source").bearer("root").await.is(201);
    server.put_snapshot("source", &tail, "state").bearer("root").await.is(201);
    let streams = server.get("__ds/streams").bearer("root").await.json()["streams"].take();
    assert_eq!([&streams[0]["forked_from"], &streams[0]["fork_offset"]], ["source", &tail]);
    assert_eq!(streams[1]["snapshots"], json!([tail]));
    let fork = server.get("__ds/streams").bearer(&mint("read:fork")).await.json()["streams"][0].take();
    assert_eq!(
        [&fork["path"], &fork["forked_from"], &fork["fork_offset"]],
        [&json!("fork"), &Value::Null, &Value::Null]
    );
}
