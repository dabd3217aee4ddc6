use super::list;
use crate::support::*;

fn simpleton(call: Call, peer: &str) -> Call {
    call.merging("simpleton", peer)
}

#[tokio::test]
async fn of_aww_snapshots_the_greatest_version_wins() {
    let server = Server::start(&[]);
    let put = |version: &str| {
        server.put("d", TEXT).header("merge-type", "aww").version(version).parent("any").body(version.to_owned())
    };
    for (version, winner) in
        [("b", "b"), ("a", "b"), ("c", "c"), ("9", "9"), ("z", "9"), ("10", "10"), ("9.5", "10"), ("10.25", "10.25")]
    {
        assert_eq!(put(version).await.is(200).header("current-version"), Some(&*list(&[winner])));
        assert_eq!(server.read("d").await, winner);
    }
    let mut updates = server.get("d").parent("9.5").subscribe().await;
    assert_eq!(updates.next().await.text(), "10.25");
    put("99999999999999999999").await.is(200);
    assert_eq!(server.put("d", TEXT).body("later").await.is(200).header("version"), Some("\"100000000000000000000\""));
    assert_eq!(server.get("d").version("c").await.is(200).header("merge-type"), Some("aww"));
    server.patch("d", "bytes 0-0", "x").await.fails(422, "UNFIT_UPDATE", "whole snapshots");
}

#[tokio::test]
async fn concurrent_text_merges_and_each_side_can_be_read_and_resumed() {
    let server = Server::start(&[]);
    let mut updates = simpleton(server.get("d"), "ROOT").subscribe().await;
    let empty = updates.next().await;
    assert_eq!((empty.field("version"), empty.field("parents"), empty.text()), (Some(""), Some(""), String::new()));
    server.head("d").await.is(404);

    let edit = |peer, range, text, version| simpleton(server.patch("d", range, text), peer).version(version);
    // The second overtakes the first.
    let second = tokio::spawn(edit("a", "text [0:0]", "<", "a-5").parent("a-4").into_future());
    edit("a", "text [0:0]", "he😀lo", "a-4").header("parents", "").await.is(200);
    second.await.unwrap().is(200);
    let merged = edit("ROOT", "text [2:5]", "y", "ROOT-3").parent("a-4").await.is(200);
    assert_eq!(merged.header("current-version"), Some("\"ROOT-3\", \"a-5\""));
    assert_eq!(server.read("d").await, "<hey");
    assert_eq!(updates.next().await.edits(), ["text [0:0]=he😀lo"]);
    assert_eq!(updates.next().await.edits(), ["text [0:0]=<"]);
    let rebased = updates.next().await;
    assert_eq!((rebased.versions("parents"), rebased.edits()), (vec!["ROOT-3".into()], vec!["text [0:0]=<".into()]));

    assert_eq!(server.get("d").version("ROOT-3").await.is(200).text(), "hey");
    assert_eq!(server.get("d").header("version", list(&["a-5", "ROOT-3"])).await.is(200).text(), "<hey");
    assert_eq!(server.get("d").parent("a-5").updates().await.next().await.edits(), ["text [3:6]=y"]);
    assert_eq!(server.get("d").parent("a-4").version("ROOT-3").updates().await.next().await.edits(), ["text [2:5]=y"]);
    server.get("d").parent("a-5").version("ROOT-3").await.fails(400, "INVALID_UPDATE", "before Version");

    edit("b", "text [0:4]", "", "b-3").parent("ROOT-3").await.fails(416, "OUT_OF_RANGE", "3 code points");
    edit("b", "text [0:0]", "abc", "b-1").await.fails(400, "INVALID_UPDATE", "makes it 2");
    edit("b", "bytes 0", "a", "b-0").await.fails(422, "UNFIT_UPDATE", "only text");
    let orphan = edit("b", "text [0:0]", "a", "b-1").parent("b-0").await.fails(309, "UNKNOWN_VERSION", "b-0");
    assert_eq!(orphan.header("retry-after"), Some("1"));
    server.put("d", TEXT).body("anew").await.is(200);
    assert_eq!(updates.next().await.edits(), ["text [0:4]=anew"]);
}

#[tokio::test]
async fn under_aww_a_child_beats_its_parent_in_whatever_order_they_arrive() {
    let server = Server::start(&[]);
    let put = |version: &str, parent: &str| {
        server.put("d", TEXT).header("merge-type", "aww").version(version).parent(parent).body(version.to_owned())
    };
    // A repeat of `v9` changes nothing, and neither does `y`, which its child `x` has overtaken.
    for (version, parent, winner) in [
        ("v9", "v8", "v9"),
        ("v10", "v9", "v10"),
        ("v9", "v8", "v10"),
        ("a", "v9", "v10"),
        ("x", "y", "x"),
        ("y", "v10", "x"),
    ] {
        put(version, parent).await.is(200);
        assert_eq!(server.read("d").await, winner, "after {version}");
    }
    let overtaking = tokio::spawn(put("b", "c").into_future());
    put("c", "x").await.is(200);
    overtaking.await.unwrap().is(200);
    assert_eq!(server.read("d").await, "b");
}

#[tokio::test]
async fn under_aww_neither_an_ancestor_nor_a_repeated_loser_overwrites_a_later_version() {
    let server = Server::start(&[]);
    let histories: [(&[(&str, &str)], &str); 6] = [
        (&[("v9", "v8"), ("v10", "v9"), ("v8", "v7")], "v10"),
        (&[("v9", "v7"), ("v8", "v7"), ("v10", "v9"), ("v8", "v7")], "v10"),
        (&[("v9", "v7"), ("v10", "v9"), ("v11", "v9")], "v11"),
        (&[("v9", "v7"), ("v4", "v7"), ("v5", "v4"), ("v2", "v9"), ("v5", "v4")], "v2"),
        (&[("v9", "v7"), ("v5", "v7"), ("v2", "v7 v9"), ("v5", "v7")], "v2"),
        (&[("v8", "z"), ("v9", "v8"), ("z", "")], "v9"),
    ];
    for (number, (updates, winner)) in histories.into_iter().enumerate() {
        let name = format!("d{number}");
        let put = |version: &str| server.put(&name, TEXT).version(version).body(version.to_owned());
        put("v7").header("merge-type", "aww").await.is(200);
        for (version, parents) in updates {
            let named = |call: Call| call.header("parents", list(&Vec::from_iter(parents.split(' '))));
            if parents.is_empty() { put(version) } else { named(put(version)) }.await.is(200);
        }
        assert_eq!(server.read(&name).await, winner, "{updates:?}");
    }
}

#[tokio::test]
async fn a_whole_body_is_a_change_to_its_parents() {
    let server = Server::start(&[]);
    let cases = [
        ["hello world", "hello world!", "Hello world", "Hello world!"],
        ["one\ntwo\nthree\n", "1\ntwo\nthree\n4\n", "one\nthree\n", "1\nthree\n4\n"],
        ["日本語の😀文", "日本の😀文", "日本語の😀😀文章", "日本の😀😀文章"],
        ["same", "same", "same!", "same!"],
    ];
    for (number, [first, left, right, merged]) in cases.into_iter().enumerate() {
        let name = format!("d{number}");
        let put = |peer, body: &'static str| {
            simpleton(server.put(&name, TEXT), peer).version(&format!("{peer}-0")).body(body)
        };
        put("first", first).await.is(200);
        put("left", left).parent("first-0").await.is(200);
        put("right", right).parent("first-0").await.is(200);
        assert_eq!(server.read(&name).await, merged);
        assert_eq!(server.get(&name).version("right-0").await.is(200).text(), right);
    }
}

/// Neither writer ever has all that the other has written, so the history has no point from which a merge could start anew.
#[tokio::test]
async fn writers_who_always_overlap_keep_their_texts_apart_across_a_restart() {
    let mut server = Server::on_disk(&DataDir::new(), &[]);
    for key in 0_usize..400 {
        for (own, other) in [("a", "b"), ("b", "a")] {
            let parents = [(own, 1), (other, 2)].into_iter().filter(|(_, lag)| key >= *lag);
            let parents: Vec<String> = parents.map(|(peer, lag)| format!("{peer}-{}", key - lag)).collect();
            let at = if own == "a" { key } else { key + key.saturating_sub(1) };
            let edit = simpleton(server.patch("d", &format!("text [{at}:{at}]"), own), own);
            edit.version(&format!("{own}-{key}")).header("parents", list(&parents)).await.is(200);
        }
        if key == 300 {
            server = server.restart();
        }
    }
    assert_eq!(server.read("d").await, "a".repeat(400) + "b".repeat(400).as_str());
    assert_eq!(server.get("d").version("b-200").await.is(200).text(), "a".repeat(199) + "b".repeat(201).as_str());
}

#[tokio::test]
async fn a_new_document_takes_the_type_that_its_first_subscriber_accepts() {
    let server = Server::start(&[]);
    let subscribe = |name, accept| simpleton(server.get(name), "reader").header("accept", accept).subscribe();
    for (name, accept) in [("d", "image/png;q=0, text/markdown;q=0.9"), ("d", "text/html"), ("named", "text/markdown")]
    {
        assert_eq!(subscribe(name, accept).await.headers["repr-type"], "text/markdown");
    }
    assert_eq!(subscribe("any", "*/*").await.headers["repr-type"], "text/plain; charset=utf-8");
    let write = |name| simpleton(server.patch(name, "text [0:0]", "# a"), "writer");
    for (call, name, expected) in [
        (write("d"), "d", "text/markdown"),
        (write("named").header("content-type", "text/css"), "named", "text/css"),
        (write("any"), "any", "text/plain; charset=utf-8"),
    ] {
        call.await.is(200);
        assert_eq!(server.get(name).await.header("content-type"), Some(expected));
    }
}
