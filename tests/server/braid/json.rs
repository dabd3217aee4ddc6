//! Patching and merging JSON.

use fastrand::Rng;
use serde_json::{Value, json};

use super::digest;
use crate::support::*;

const JSON_PATCH: &str = "application/json-patch+json";
const MERGE_PATCH: &str = "application/merge-patch+json";

fn typed(server: &Server, name: &str, content_type: &str, patch: impl ToString) -> Call {
    server.call("PATCH", name).header("content-type", content_type).body(patch.to_string())
}

#[tokio::test]
async fn a_merge_patch_sets_and_removes_members() {
    let server = Server::start(&[]);
    let cases = [
        [r#"{"a":"b","b":"c"}"#, r#"{"a":null,"z":null,"c":1.50}"#, r#"{"b":"c","c":1.50}"#],
        [r#"{"a":{"b":"c"}}"#, r#"{"a":{"b":"d","c":null}}"#, r#"{"a":{"b":"d"}}"#],
        [r#"{"a":[{"b":"c"}]}"#, r#"{"a":[{"n":null}]}"#, r#"{"a":[{"n":null}]}"#],
        ["[1,2]", r#"{"a":"b","c":null}"#, r#"{"a":"b"}"#],
        [r#"{"a":"foo"}"#, "null", "null"],
        ["{}", r#"{"a":{"bb":{"ccc":null}}}"#, r#"{"a":{"bb":{}}}"#],
    ];
    for (number, [before, patch, after]) in cases.into_iter().enumerate() {
        let name = format!("d{number}");
        server.create_document(&name, JSON, before).await;
        typed(&server, &name, MERGE_PATCH, patch).await.is(200);
        assert_eq!(server.read(&name).await, after);
    }
    typed(&server, "d0", MERGE_PATCH, "{").await.fails(400, "INVALID_UPDATE", "the merge patch");
    server.create("s", JSON).await;
    typed(&server, "s", MERGE_PATCH, "{}").await.fails(422, "UNFIT_UPDATE", "only grows");
}

fn random_value(rng: &mut Rng, depth: u8) -> Value {
    match rng.u8(..if depth == 0 { 3 } else { 7 }) {
        0 => rng.u8(..3).into(),
        1 => rng.choice(["", "a b", "é\"😀 b", "a c b"]).unwrap().into(),
        2 => Value::Null,
        3 | 4 => (0..rng.u8(..4)).map(|_| random_value(rng, depth - 1)).collect(),
        _ => (0..rng.u8(..4))
            .map(|_| (rng.choice(["a", "b/~", "é \"", "0"]).unwrap(), random_value(rng, depth - 1)))
            .collect(),
    }
}

/// It may lead nowhere.
fn random_pointer(rng: &mut Rng, mut value: &Value) -> String {
    let mut pointer = String::new();
    while rng.u8(..4) > 0 {
        let (token, child) = match value {
            Value::Array(elements) => {
                Some(rng.usize(..=elements.len())).map(|it| (it.to_string(), elements.get(it))).unwrap()
            }
            _ => rng.choice(["a", "b/~", "é \"", "0"]).map(|key| (key.into(), value.get(key))).unwrap(),
        };
        pointer += &format!("/{}", token.replace('~', "~0").replace('/', "~1"));
        let Some(child) = child.filter(|child| child.is_array() || child.is_object()) else { break };
        value = child;
    }
    pointer
}

/// The crate `json-patch` is the model. A second document follows the first by the ranges that a subscriber gets.
#[tokio::test]
async fn random_patches_do_what_their_specifications_say_and_reach_subscribers_as_ranges() {
    let (mut server, mut rng) = (Server::on_disk(&DataDir::new(), &[]), Rng::with_seed(1));
    let (mut model, mut accepted) = (json!({}), 0);
    server.put("d", JSON).header("merge-type", "json").version("0").body("{}").await.is(200);
    server.create_document("copy", JSON, "{}").await;
    for round in 0..3 {
        let mut updates = server.get("d").subscribe().await;
        assert_eq!(serde_json::from_slice::<Value>(&updates.next().await.body).unwrap(), model);
        for _ in 0..200 {
            let (value, path, from) =
                (random_value(&mut rng, 3), random_pointer(&mut rng, &model), random_pointer(&mut rng, &model));
            let (call, is_valid) =
                match rng.choice(["add", "add", "remove", "replace", "move", "copy", "test", "merge", "put"]) {
                    Some("merge") => {
                        json_patch::merge(&mut model, &value);
                        (typed(&server, "d", MERGE_PATCH, &value), true)
                    }
                    Some("put") => {
                        model.pointer_mut(&path).into_iter().for_each(|old| *old = value.clone());
                        (server.put("d", JSON).body(format!("{model:#}")), true)
                    }
                    op => {
                        let patch = json!([{ "op": op, "path": path, "from": from, "value": value }]);
                        let operations: json_patch::Patch = serde_json::from_value(patch.clone()).unwrap();
                        // The crate cannot move the root to itself, which changes nothing.
                        let is_still = op == Some("move") && path.is_empty() && from.is_empty();
                        (
                            typed(&server, "d", JSON_PATCH, &patch),
                            is_still || json_patch::patch(&mut model, &operations).is_ok(),
                        )
                    }
                };
            let reply = call.await;
            assert_eq!(reply.status == 200, is_valid, "round {round}, {path} from {from} in {model}: {}", reply.text());
            if is_valid {
                let patches =
                    updates.next().await.patches.into_iter().map(|(range, it)| (range, String::from_utf8(it).unwrap()));
                server.call("PUT", "copy").patches(&patches.collect::<Vec<_>>()).await.is(200);
                accepted += 1;
            }
            let (read, len) = (server.get("d").await, server.head("d").await.header("content-length").unwrap().parse());
            assert_eq!(
                (read.json(), server.get("copy").await.json(), Ok(read.body.len())),
                (model.clone(), model.clone(), len)
            );
        }
        server = server.restart();
    }
    assert!((200..550).contains(&accepted), "{accepted}");
}

#[tokio::test]
async fn a_patch_to_a_large_document_is_stored_and_sent_as_itself() {
    let server = Server::start(&[]);
    let mut model = json!({ "items": (0..20_000).map(|id| json!({ "id": id, "done": false })).collect::<Vec<_>>() });
    server.create_document("d", JSON, &model.to_string()).await;
    let size = async || server.get("__ds/streams").await.json()["streams"][0]["bytes"].as_u64().unwrap();
    let (first_size, mut updates) = (size().await, server.get("d").parent("1").subscribe().await);
    let operations =
        json!([{ "op": "replace", "path": "/items/7/done", "value": true }, { "op": "remove", "path": "/items/0" }]);
    typed(&server, "d", JSON_PATCH, &operations).await.is(200);
    assert_eq!(updates.next().await.edits(), ["json .items[7].done=true", "json .items[0:1]=[]"]);
    json_patch::patch(&mut model, &serde_json::from_value::<json_patch::Patch>(operations).unwrap()).unwrap();

    let mut states = Vec::new();
    for number in 0..10 {
        model["items"][number * 1999]["id"] = (-1).into();
        states.push(model.to_string());
        server.put("d", JSON).version(&format!("whole{number}")).body(model.to_string()).await.is(200);
        assert!(updates.next().await.text() == states[number]);
    }
    assert!(server.get("d").version("whole4").await.text() == states[4]);
    assert!(size().await < first_size + 5000);
}

#[tokio::test]
async fn concurrent_edits_of_json_all_take_effect() {
    let first = r#"{"title":"hello world","n":1.50,"status":"todo","items":[{"id":1},{"id":2}],"gone":{"a":1}}"#;
    let whole = |from: &str, to: &str| ("whole", first.replace(from, to));
    let range = |range, content: &str| (range, content.to_owned());
    let cases = [
        (range("json .a", "1"), range("json .b", "[2]"), r#""gone":{"a":1}"#, r#""gone":{"a":1},"a":1,"b":[2]"#),
        (range("json .n", "2"), range("json .n", "3"), "1.50", "3"),
        (range("json .n", "2"), range("json .n", ""), "1.50", "2"),
        (range("json .gone", ""), range("json .gone.b", "2"), r#","gone":{"a":1}"#, ""),
        (
            range("json .items[0:0]", "[0]"),
            range("json .items[1].x", "1"),
            r#"[{"id":1},{"id":2}"#,
            r#"[0,{"id":1},{"id":2,"x":1}"#,
        ),
        (range("json .items[-0:-0]", "[3]"), range("json .items[-0:-0]", "[4]"), r#"{"id":2}"#, r#"{"id":2},4,3"#),
        (range("json .items[0]", ""), range("json .items[0]", ""), r#"{"id":1},"#, ""),
        (range("json .title[0:0]", "\"😀\""), range("json .title[11:11]", "\"!\""), "hello world", "😀hello world!"),
        (whole("hello", "Hello"), whole("world", "world!"), "hello world", "Hello world!"),
        (whole("todo", "done"), whole("todo", "doing"), "todo", "doing"),
        (whole("[{", "[7,{"), whole("2}", "2,\"x\":1}"), r#"[{"id":1},{"id":2}"#, r#"[7,{"id":1},{"id":2,"x":1}"#),
        (
            range(JSON_PATCH, r#"[{"op":"add","path":"/items/1","value":9}]"#),
            range(MERGE_PATCH, r#"{"gone":null}"#),
            r#"{"id":2}],"gone":{"a":1}"#,
            r#"9,{"id":2}]"#,
        ),
    ];
    for server in each_store(&[]) {
        for (number, (left, right, from, to)) in cases.iter().enumerate() {
            let (name, expected) = (format!("d{number}"), first.replace(from, to));
            server.put(&name, JSON).header("merge-type", "json").version("1").body(first).await.is(200);
            for (version, (form, content)) in [("left", left), ("right", right)] {
                let call = match *form {
                    "whole" => server.put(&name, JSON).body(content.clone()),
                    JSON_PATCH | MERGE_PATCH => typed(&server, &name, form, content),
                    range => server.patch(&name, range, content),
                };
                call.version(version).parent("1").await.is(200);
            }
            assert_eq!(server.read(&name).await, expected, "case {number}");

            // What the second writer is sent takes its own state to the merged one.
            let copy = format!("copy{number}");
            server.create_document(&copy, JSON, &server.get(&name).version("right").await.is(200).text()).await;
            let patches = server.get(&name).parent("right").updates().await.next().await.patches;
            let patches: Vec<_> =
                patches.into_iter().map(|(range, it)| (range, String::from_utf8(it).unwrap())).collect();
            server.call("PUT", &copy).patches(&patches).await.is(200);
            assert_eq!(
                server.get(&copy).await.json(),
                serde_json::from_str::<Value>(&expected).unwrap(),
                "case {number}"
            );
        }
    }
}

#[tokio::test]
async fn a_json_document_that_merges_starts_as_an_empty_object() {
    let server = Server::start(&[]);
    let mut updates = server.get("d").merging("json", "reader").subscribe().await;
    assert_eq!((updates.next().await.text(), &updates.headers["repr-type"]), ("{}".into(), &JSON.parse().unwrap()));
    for key in ["a", "b"] {
        server.put("d", JSON).merging("json", key).header("parents", "").body(format!("{{\"{key}\":1}}")).await.is(200);
        assert_eq!(updates.next().await.edits(), [format!("json .{key}=1")]);
    }
    server.put("t", TEXT).merging("json", "a").body("1").await.fails(422, "UNFIT_UPDATE", "not for text/plain");
}

async fn create_merging(server: &Server, content: Value) {
    server.put("d", JSON).header("merge-type", "json").version("1").body(content.to_string()).await.is(200);
}

#[tokio::test]
async fn a_key_that_the_parser_reserves_cannot_make_a_document_unreadable() {
    let server = Server::on_disk(&DataDir::new(), &[]);
    let key = "$serde_json::private::Number";
    create_merging(&server, json!({ "a": key })).await;
    let by_pointer = json!([{ "op": "add", "path": format!("/{key}"), "value": "1" }]);
    for call in [
        typed(&server, "d", JSON_PATCH, by_pointer),
        server.patch("d", &format!("json [\"{key}\"]"), "\"1\""),
        server.patch("d", "json .b", &format!("{{\"{key}\":\"1\"}}")),
    ] {
        call.await.fails(422, "UNFIT_UPDATE", "not patched");
    }
    let escaped = r#"{"\u0024serde_json::priv\u0061te::Number":"x"}"#;
    server.put("escaped", JSON).version("1").body(escaped).await.is(200);
    typed(&server, "escaped", MERGE_PATCH, json!({ "a": 1 })).await.fails(422, "UNFIT_UPDATE", "not patched");
    server.patch("d", "json .b", "2").await.is(200);
    assert_eq!(server.restart().get("d").await.json(), json!({ "a": key, "b": 2 }));
}

#[tokio::test]
async fn a_merge_that_would_cost_too_much_is_refused_and_spoils_no_later_one() {
    let server = Server::start(&[]);
    create_merging(&server, json!({ "list": vec![0; 140_000], "text": "a".repeat(600_000), "n": 0 })).await;
    server.patch("d", "json .n", "1").version("2").await.is(200);
    for (number, (range, content)) in
        [("json .list[0:20000]", "[]"), ("json .text[0:0]", "\"b\"")].into_iter().enumerate()
    {
        server.patch("d", range, content).parent("1").await.fails(409, "TOO_FAR_BEHIND", "too large");
        server.patch("d", &format!("json .k{number}"), "1").parent("1").await.is(200);
    }
    let merged = server.get("d").await.json();
    assert_eq!(([&merged["n"], &merged["k0"], &merged["k1"]], &merged["list"][19_999]), ([&json!(1); 3], &json!(0)));
}

#[tokio::test]
async fn a_large_edit_that_all_writers_have_seen_spoils_no_later_merge() {
    let server = Server::start(&[]);
    create_merging(&server, json!({ "text": "a".repeat(600_000) })).await;
    for (parent, [first, second]) in [("1", ["a", "b"]), ("2", ["c", "d"])] {
        for key in [first, second] {
            server.patch("d", &format!("json .{key}"), "1").parent(parent).await.is(200);
        }
        server.patch("d", "json .text[1:600000]", "").version("2").await.is(200);
    }
    assert_eq!(server.get("d").await.json(), json!({ "text": "a", "a": 1, "b": 1, "c": 1, "d": 1 }));
}

#[tokio::test]
async fn earlier_merges_do_not_count_towards_the_limit_of_a_later_one() {
    let (server, text) = (Server::start(&[]), "a".repeat(230_000));
    create_merging(&server, json!({ "x": text, "y": text })).await;
    for (parent, key) in [("1", "x"), ("x", "y")] {
        server.patch("d", "json .n", "1").await.is(200);
        server.patch("d", &format!("json .{key}[0:0]"), "\"b\"").parent(parent).await.is(200);
        server.patch("d", "json .n", "2").version(key).await.is(200);
    }
    assert!(server.get("d").await.json() == json!({ "x": format!("b{text}"), "y": format!("b{text}"), "n": 2 }));
}

#[tokio::test]
async fn large_removals_merge_from_either_side_and_the_later_update_still_wins() {
    let server = Server::start(&[]);
    create_merging(&server, json!({ "list": vec![0; 20_000], "text": "é😀".repeat(7000), "n": 0 })).await;
    for patches in [
        [("json .list[1:10000]", "[1]"), ("json .text[3:12000]", "\"first\""), ("json .n", "1")],
        [("json .list[5000:19999]", "[]"), ("json .text[9000:20998]", "\"\""), ("json .n", "2")],
    ] {
        let patches = patches.map(|(range, content)| (range.to_owned(), content.to_owned()));
        server.put("d", JSON).parent("1").patches(&patches).await.is(200);
    }
    assert_eq!(server.get("d").await.json(), json!({ "list": [0, 1, 0], "text": "é😀first😀", "n": 2 }));
}

#[tokio::test]
async fn a_test_compares_numbers_by_their_value() {
    let server = Server::start(&[]);
    let content = r#"{"a":[1.0,{"b":1e2}],"zero":-0.0,"long":12345678901234567891,"small":-0.050}"#;
    server.put("d", JSON).version("1").body(content).await.is(200);
    for (path, value, status) in [
        ("a", r#"[1,{"b":100.0}]"#, 200),
        ("a", r#"[10,{"b":100}]"#, 409),
        ("zero", "0", 200),
        ("long", "12345678901234567892", 409),
        ("small", "-5E-2", 200),
        ("small", "0.05", 409),
    ] {
        let patch = format!(r#"[{{"op":"test","path":"/{path}","value":{value}}}]"#);
        assert_eq!(typed(&server, "d", JSON_PATCH, patch).await.status, status, "{value}");
    }
}

#[tokio::test]
async fn concurrent_edits_of_many_members_of_a_table_are_all_kept() {
    let server = Server::start(&[]);
    let table = |done: bool| (0..30).map(|id| (format!("id{id}"), json!({ "done": done }))).collect::<Value>();
    create_merging(&server, table(false)).await;
    for id in 0..30 {
        server.patch("d", &format!("json .id{id}.done"), "true").parent("1").await.is(200);
    }
    assert_eq!(server.get("d").await.json(), table(true));
}

#[tokio::test]
async fn the_digest_of_merging_json_may_be_of_its_sorted_keys() {
    let server = Server::start(&[]);
    create_merging(&server, json!({ "b": 1 })).await;
    let patch = |covered| server.patch("d", "json .a", "2").header("repr-digest", digest(covered));
    patch(r#"{"a":3,"b":1}"#).await.fails(400, "WRONG_DIGEST", "nothing was stored");
    patch(r#"{"a":2,"b":1}"#).await.is(200);
}

#[tokio::test]
async fn edits_within_strings_that_move_are_the_same_after_a_restart() {
    let server = Server::on_disk(&DataDir::new(), &[]);
    create_merging(&server, json!({ "list": ["a", "b"], "filler": "x".repeat(5000) })).await;
    for (range, content) in [
        ("json .list[0][1:1]", "\"😀\""),
        ("json .list[0][3:3]", "\"1\""),
        ("json .list[0:0]", "[\"new\"]"),
        ("json .list[0][3:3]", "\"2\""),
        ("json .list[2][0:1]", "\"3\""),
        ("json .list[2]", "\"c\""),
    ] {
        server.patch("d", range, content).await.is(200);
    }
    assert_eq!(server.restart().get("d").await.json()["list"], json!(["new2", "a😀1", "c"]));
}
