//! Subscribers who come back with a version that the document does not have, or has with another meaning.

use crate::support::*;

#[tokio::test]
async fn a_subscriber_of_a_deleted_document_gets_a_snapshot_of_the_next() {
    for server in each_store(&[]) {
        server.create_document("d", TEXT, "old").await;
        let mut updates = server.get("d").parent("1").subscribe().await;
        server.delete("d").await;
        assert_eq!(updates.rest().await[0].field("status"), Some("404 Not Found"));
        server.create_document("d", TEXT, "new").await;
        server.patch("d", "text [3:3]", "!").version("2").await.is(200);
        // The new document has a version of the first name too.
        for parent in ["1", "unknown"] {
            let snapshot = server.get("d").parent(parent).subscribe().await.next().await;
            assert_eq!((snapshot.text().as_str(), snapshot.patches.len()), ("new!", 0));
        }
        assert_eq!(server.get("d").parent("1").updates().await.next().await.edits(), ["text [3:3]=!"]);
    }
}

#[tokio::test]
async fn a_simpleton_subscriber_of_a_deleted_document_is_taken_back_to_the_empty_text() {
    let server = Server::start(&[]);
    let subscribe = |parent| server.get("d").merging("simpleton", "me").parent(parent).header("subscribe", "true");
    let create = |body| server.put("d", TEXT).merging("simpleton", "me").version("me-2").body(body);
    create("a😀c").await.is(200);
    let mut updates = subscribe("me-2").updates().await;
    server.delete("d").await;
    let last = updates.rest().await.remove(0);
    assert_eq!((last.field("status"), last.edits()), (Some("404 Not Found"), vec!["text [0:3]=".into()]));
    assert_eq!((last.versions("parents"), last.versions("version")), (vec!["me-2".into()], vec![]));
    subscribe("me-2").await.is(410);
    let late_edit = server.patch("d", "text [3:3]", "d").merging("simpleton", "me").version("me-3").parent("me-2");
    late_edit.await.fails(550, "VERSION_GONE", "");
    create("new").await.is(200);
    for parent in ["me-2", "other-7"] {
        subscribe(parent).await.fails(410, "VERSION_GONE", "without Parents");
    }
}

/// The simpleton client sends its unacknowledged updates again only once it is subscribed.
#[tokio::test]
async fn a_subscriber_whose_own_updates_are_missing_is_let_in_and_then_brought_up_to_date() {
    let server = Server::start(&[]);
    let edit =
        |name, peer, range, text, version| server.patch(name, range, text).merging("simpleton", peer).version(version);
    for (name, exists) in [("existing", true), ("absent", false)] {
        if exists {
            edit(name, "you", "text [0:0]", "y", "you-0").await.is(200);
        }
        let mut updates = server.get(name).merging("simpleton", "me").parent("me-1").subscribe().await;
        edit(name, "me", "text [0:0]", "a", "me-0").header("parents", "").await.is(200);
        edit(name, "you", "text [0:0]", "y", "you-0").header("parents", "").await.is(200);
        edit(name, "me", "text [1:1]", "b", "me-1").parent("me-0").await.is(200);
        let update = updates.next().await;
        assert_eq!((update.versions("parents"), update.edits()), (vec!["me-1".into()], vec!["text [2:2]=y".into()]));
        assert_eq!(server.read(name).await, "aby");
    }
    let never_sent = async |name| {
        let call = server.get(name).merging("simpleton", "me").parent("me-9").header("heartbeats", "0.2");
        assert_eq!(call.subscribe().await.rest().await[0].field("status"), Some("410 Gone"));
    };
    tokio::join!(never_sent("existing"), never_sent("never"));
}
