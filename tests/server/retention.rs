use crate::support::*;

fn trim(server: &Server, name: &str, before: &str) -> Call {
    server.call("PATCH", name).header("stream-trim-before", before)
}

async fn starts_at(server: &Server, offset: &str) {
    eventually("retention trimmed", async || server.head("s").await.header("stream-earliest-offset") == Some(offset))
        .await;
}

#[tokio::test]
async fn a_trim_moves_the_start_and_says_where_it_is() {
    for server in each_store(&[]) {
        let start = server.create("s", JSON).await;
        let cut = server.append("s", JSON, "[1,2]").await;
        server.append("s", JSON, "3").await;
        let replies = [
            trim(&server, "s", &cut).await.is(204),
            trim(&server, "s", &start).await.is(204),
            server.head("s").await.is(200),
            server.get("s?offset=-1").await.is(200),
            server.get(&format!("s?offset={start}")).await.fails(410, "OFFSET_TRIMMED", &cut),
            server.get(&format!("s?offset={start}&live=long-poll")).await.is(410),
            server.get(&format!("s?offset={start}&live=sse")).await.is(410),
        ];
        assert!(replies.iter().all(|reply| reply.header("stream-earliest-offset") == Some(&cut)));
        assert_eq!(server.read("s").await, "[3]");
        assert_eq!(server.tail("s", "-1").await.data().await, "[3]");
        server.call("PATCH", "s").await.fails(400, "INVALID_HEADER", "stream-trim-before");
    }
}

#[tokio::test]
async fn retention_by_size_keeps_at_least_that_much_in_whole_appends() {
    for server in each_store(&[]) {
        server.put("s", TEXT).header("stream-retention-bytes", "6").await.is(201);
        let cut = server.append("s", TEXT, "aaaa").await;
        server.append("s", TEXT, "bbbb").await;
        server.append("s", TEXT, "cccc").await;
        starts_at(&server, &cut).await;
        assert_eq!(server.read("s").await, "bbbbcccc");
        server.put("s", TEXT).await.fails(409, "STREAM_EXISTS", "retention");
    }
}

#[tokio::test]
async fn retention_by_age_empties_a_stream_that_lives_on() {
    for server in each_store(&[]) {
        let tail = server.put("s", TEXT).header("stream-retention-seconds", "1").body("old").await.is(201).next();
        starts_at(&server, &tail).await;
        assert_eq!(server.read("s").await, "");
        assert_eq!(server.append("s", TEXT, "new").await, moved(&tail, 3));
    }
}

#[tokio::test]
async fn trimming_and_deleting_a_source_takes_nothing_from_its_fork() {
    let (data, inherited) = (DataDir::new(), noise(1, 1 << 20));
    for server in [Server::start(&[]), Server::on_disk(&data, &[])] {
        server.put("s", BINARY).body(inherited.clone()).await.is(201);
        server.fork("f", "s").await.is(201);
        server.append("s", BINARY, noise(2, 1 << 20)).await;
        trim(&server, "s", "now").await.is(204);
        assert!(server.get("f").await.body == inherited);
        server.delete("s").await;
        assert!(server.get("f").await.body == inherited);
        server.stop();
    }
    assert!(Server::on_disk(&data, &[]).get("f").await.body == inherited);
}

#[tokio::test]
async fn a_page_that_has_begun_is_finished_although_retention_drops_its_bytes() {
    const MIB: usize = 1 << 20;
    // Where the cache is tiny, there is too little to pin all of this, and the page is shorter.
    let written = noise(1, 24 * MIB);
    for server in each_store(&[]) {
        server.put("s", BINARY).header("stream-retention-bytes", written.len().to_string()).await.is(201);
        let mut tail = String::new();
        for piece in written.chunks(MIB) {
            tail = server.append("s", BINARY, piece.to_vec()).await;
        }
        let unread = server.get("s").start().await.unwrap();
        let next = unread.headers()["stream-next-offset"].to_str().unwrap().to_owned();
        server.append("s", BINARY, noise(2, written.len())).await;
        starts_at(&server, &tail).await;
        if let Some(data) = server.data_dir() {
            eventually("the bytes were gone", async || data.segment_bytes() < 25 * MIB as u64).await;
        }

        let page = unread.bytes().await.unwrap();
        assert!(page.len() >= 4 * MIB && written.starts_with(&page));
        assert_eq!(moved(&next, (written.len() - page.len()) as i64), tail);
    }
}

#[tokio::test]
async fn pages_are_finished_even_when_earlier_readers_have_spent_the_budget_for_pins() {
    const MIB: usize = 1 << 20;
    let server = Server::start(&["--max-memory", "64MiB"]);
    server.put("s", BINARY).header("stream-retention-bytes", (16 * MIB).to_string()).await.is(201);
    let mut unread = Vec::new();
    for round in 0..8 {
        let start = server.head("s").await.next();
        for _ in 0..17 {
            server.append("s", BINARY, noise(round, MIB)).await;
        }
        starts_at(&server, &moved(&start, MIB as i64)).await;
        unread.push((round, server.get("s").start().await.unwrap()));
    }
    for (round, response) in unread {
        assert!(response.bytes().await.unwrap().starts_with(&noise(round, MIB)));
    }
}
