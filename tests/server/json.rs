use crate::support::*;

#[tokio::test]
async fn digits_and_key_order_come_back_as_sent() {
    for server in each_store(&[]) {
        let message = r#"{"id":123456789012345678901234567890,"b":1.10,"a":2}"#;
        server.create("s", JSON).await;
        server.append("s", JSON, message).await;
        assert_eq!(server.read("s").await, format!("[{message}]"));
    }
}

#[tokio::test]
async fn a_fork_sub_offset_counts_whole_messages() {
    for server in each_store(&[]) {
        let start = server.create("s", JSON).await;
        server.append("s", JSON, r#"[{"a":1,"b":2},3]"#).await;
        server.fork("f", "s").header("stream-fork-offset", start).header("stream-fork-sub-offset", "1").await.is(201);
        assert_eq!(server.read("f").await, r#"[{"a":1,"b":2}]"#);
    }
}

#[tokio::test]
async fn an_offset_inside_a_message_or_past_the_tail_is_refused() {
    for server in each_store(&[]) {
        let start = server.create("s", JSON).await;
        let tail = server.append("s", JSON, "[[1,2],3]").await;
        // The first follows a comma, as the end of a message does.
        for (offset, cause) in [(moved(&start, 3), "inside a JSON message"), (moved(&tail, 1), "past the tail")] {
            for mode in ["", "&live=long-poll", "&live=sse"] {
                server.get(&format!("s?offset={offset}{mode}")).await.fails(400, "INVALID_OFFSET", cause);
            }
            server.fork("f", "s").header("stream-fork-offset", &offset).await.fails(400, "INVALID_OFFSET", cause);
            server.call("PATCH", "s").header("stream-trim-before", &offset).await.fails(400, "INVALID_OFFSET", cause);
        }
    }
}

#[tokio::test]
async fn json_as_editors_save_it_is_read_like_clean_json() {
    let server = Server::start(&[]);
    let utf16 = |unit: fn(u16) -> [u8; 2]| "\u{FEFF}[\"é\"]\r\n".encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    server.create("s", JSON).await;
    for body in ["\u{FEFF}\"é\"".into(), " [ \"é\" ]\r\n".into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        server.append("s", "Application/JSON; charset=UTF-8", body).await;
    }
    assert_eq!(server.read("s").await, r#"["é","é","é","é"]"#);
}

#[tokio::test]
async fn a_body_that_is_not_one_json_value_is_refused_by_name() {
    let server = Server::start(&[]);
    server.create("s", JSON).await;
    let bodies: [(&[u8], &str); 5] = [
        (b"{\"a\":1}\n{\"a\":2}\n", "JSON Lines"),
        (b"[1,2,{]", "line 1 column 7"),
        (b"\"caf\xE9\"", "not UTF-8"),
        (b"1\x002\x00", "UTF-16"),
        (b"\x1F\x8B\x08", "Content-Encoding"),
    ];
    for (body, cause) in bodies {
        server.post("s", JSON, body).await.fails(400, "INVALID_JSON", cause);
    }
    assert_eq!(server.read("s").await, "[]");
}
