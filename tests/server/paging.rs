use crate::support::*;

/// The data of a page, and whether it was marked as up to date and as closed.
type Page = (String, bool, bool);

async fn pages(server: &Server, mode: &str) -> Vec<Page> {
    let (mut pages, mut offset) = (Vec::<Page>::new(), "-1".to_owned());
    while pages.last().is_none_or(|(_, _, closed)| !closed) {
        let reply = server.get(&format!("s?offset={offset}{mode}")).await.is(200);
        pages.push((
            reply.text(),
            reply.header("stream-up-to-date").is_some(),
            reply.header("stream-closed").is_some(),
        ));
        offset = reply.next();
    }
    pages
}

/// Splits the events by hand, since the independent parser takes quadratic time over a long line.
async fn events(server: &Server) -> Vec<Page> {
    let response = server.read("s?offset=-1&live=sse").await;
    let page = |batch: &str| {
        let (data, control) = batch.rsplit_once("\n\nevent: control\n").unwrap();
        (data.to_owned(), control.contains("upToDate"), control.contains("streamClosed"))
    };
    response.split("event: data\ndata:").skip(1).map(page).collect()
}

fn assert_only_the_last_is_marked(pages: &[Page]) {
    let (last, earlier) = pages.split_last().unwrap();
    assert!(last.1 && last.2 && earlier.iter().all(|(_, up_to_date, closed)| !up_to_date && !closed));
}

#[tokio::test]
async fn catching_up_on_250_mb_gives_pages_of_whole_messages_in_every_mode() {
    let server = Server::on_disk(&DataDir::new(), &["--sse-lifetime", "1h"]);
    let filler = "x".repeat(99_990);
    let message = |number: usize| format!("\"{number:08}{filler}\"");
    server.create("s", JSON).await;
    for batch in 0..25 {
        let messages: Vec<String> = (batch * 100..(batch + 1) * 100).map(message).collect();
        server.append("s", JSON, format!("[{}]", messages.join(","))).await;
    }
    server.close("s").await;

    for (mode, most) in [("", 64 << 20), ("&live=long-poll", 64 << 20), ("sse", 1 << 20)] {
        let pages = if mode == "sse" { events(&server).await } else { pages(&server, mode).await };
        assert_only_the_last_is_marked(&pages);
        assert!(pages.iter().all(|(data, ..)| data.len() <= most + 1), "{mode}");
        let arrays = pages.iter().map(|(data, ..)| data.strip_prefix('[').unwrap().strip_suffix(']').unwrap());
        assert!(arrays.flat_map(|array| array.split(',')).eq((0..2500).map(message)), "{mode}");
    }
}

#[tokio::test]
async fn a_message_above_the_page_size_is_a_page_by_itself() {
    let large = format!("\"{}\"", "x".repeat(2 << 20));
    for server in each_store(&["--max-read", "100"]) {
        server.put("s", JSON).header("stream-closed", "true").body(format!("[1,2,{large},3]")).await.is(201);
        for pages in [pages(&server, "").await, pages(&server, "&live=long-poll").await, events(&server).await] {
            assert_only_the_last_is_marked(&pages);
            assert!(pages.into_iter().map(|(data, ..)| data).eq(["[1,2]".into(), format!("[{large}]"), "[3]".into()]));
        }
    }
}

#[tokio::test]
async fn pages_of_plain_bytes_end_where_appends_did() {
    for server in each_store(&["--max-read", "10"]) {
        server.create("s", TEXT).await;
        for text in ["one ", "two ", "three ", "a long fourth"] {
            server.append("s", TEXT, text).await;
        }
        server.close("s").await;
        let pages: Vec<String> = pages(&server, "").await.into_iter().map(|(data, ..)| data).collect();
        assert_eq!(pages, ["one two ", "three ", "a long fourth"]);
    }
}

#[tokio::test]
async fn a_long_text_append_is_cut_into_events_between_characters() {
    let (server, text) = (Server::start(&[]), format!("a{}", "€".repeat(1_000_000)));
    server.put("s", TEXT).header("stream-closed", "true").body(text.clone()).await.is(201);
    let events = events(&server).await;
    assert!(events.len() > 2 && events.into_iter().map(|(data, ..)| data).collect::<String>() == text);
}
