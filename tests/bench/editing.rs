//! What concurrent editing costs. The servers keep their documents in memory, and a cost is their processor time.

use std::ops::Range;
use std::time::Instant;

use crate::client::Connection;
use crate::server::Server;

struct Editor {
    connection: Connection,
    merge_type: &'static str,
}

impl Editor {
    async fn open(server: &Server, merge_type: &'static str) -> Self {
        Self { connection: Connection::open(server).await, merge_type }
    }

    async fn put(&mut self, version: &str, parents: &[String], range: &str, content: &str) {
        let parents: Vec<String> = parents.iter().map(|parent| format!("\"{parent}\"")).collect();
        self.connection.headers = format!(
            "host: bench\r\nmerge-type: {}\r\nversion: \"{version}\"\r\nparents: {}\r\ncontent-range: {range}\r\n",
            self.merge_type,
            parents.join(", ")
        );
        self.connection.call("PUT", "document", content.as_bytes()).await;
    }

    async fn length(&mut self) -> usize {
        self.connection.headers = "host: bench\r\n".into();
        self.connection.call("GET", "document", &[]).await.len()
    }
}

/// It reads its updates, and drops them.
async fn subscribe(server: &Server, merge_type: &str, peer: &str, parents: &str) {
    let mut reader = Connection::open(server).await;
    reader.headers = format!("host: bench\r\nsubscribe: true\r\nmerge-type: {merge_type}\r\npeer: {peer}\r\n{parents}");
    reader.prepare("GET", "document", &[]);
    reader.send_prepared().await;
    tokio::spawn(reader.drain());
}

/// Two writers type, and each has all but the other's last keystroke. Both are subscribed, and so are ten readers.
pub async fn overlap() {
    const TIMED: u64 = 1000;
    for merge_type in ["simpleton", "json"] {
        let server = Server::with_flags("exec", &[]);
        for peer in ["a", "b"].into_iter().chain(["reader"; 10]) {
            subscribe(&server, merge_type, peer, "").await;
        }
        let (mut editor, mut done, mut costs) = (Editor::open(&server, merge_type).await, 0, Vec::new());
        for size in [0, 1500, 10_000, 100_000] {
            type_in_turns(&mut editor, done..size).await;
            let before = server.processor_seconds();
            type_in_turns(&mut editor, size..size + TIMED).await;
            costs.push(format!("{:.0} µs after {size}", (server.processor_seconds() - before) * 1e6 / TIMED as f64));
            done = size + TIMED;
        }
        println!("  {merge_type}: an edit costs {}; heap {} MiB", costs.join(", "), server.peak_heap_mib());
    }
}

async fn type_in_turns(editor: &mut Editor, edits: Range<u64>) {
    for edit in edits {
        let (key, [own, other]) = (edit / 2, if edit % 2 == 0 { ["a", "b"] } else { ["b", "a"] });
        let parents = [(own, 1), (other, 2)].into_iter().filter(|(_, lag)| key >= *lag);
        let parents: Vec<String> = parents.map(|(peer, lag)| format!("{peer}-{}", key - lag)).collect();
        let at = if own == "a" { key } else { key + key.saturating_sub(1) };
        let (range, content) = match editor.merge_type {
            "json" => (format!("json .{own}"), key.to_string()),
            _ => (format!("text [{at}:{at}]"), own.into()),
        };
        editor.put(&format!("{own}-{key}"), &parents, &range, &content).await;
    }
}

/// One writer comes back with as many keystrokes as another has made meanwhile, each at a place of its own.
pub async fn offline() {
    for keystrokes in [10_000_usize, 100_000] {
        let server = Server::with_flags("exec", &[]);
        let (mut editor, mut rng) = (Editor::open(&server, "simpleton").await, fastrand::Rng::with_seed(1));
        let mut type_alone = async |peer: &str| {
            let before = server.processor_seconds();
            for key in 0..keystrokes {
                let (parent, at) = (key.checked_sub(1).map(|last| format!("{peer}-{last}")), rng.usize(..=key));
                editor.put(&format!("{peer}-{key}"), parent.as_slice(), &format!("text [{at}:{at}]"), "x").await;
            }
            server.processor_seconds() - before
        };
        let online = type_alone("online").await;
        subscribe(&server, "simpleton", "offline", &format!("parents: \"offline-{}\"\r\n", keystrokes - 1)).await;
        let merged = type_alone("offline").await;
        assert_eq!(editor.length().await, 2 * keystrokes);
        println!("  {keystrokes} keystrokes merge in {merged:.2} s, and took {online:.2} s with nothing to merge");
    }
}

/// What a writer of [`long_session`] knows.
#[derive(Default)]
struct Typist {
    version: Vec<String>,
    length: usize,
    cursor: usize,
    count: usize,
}

/// Three writers type in bursts, delete a fifth as often, move about, and take in the others' work now and then.
pub async fn long_session() {
    const KEYSTROKES: usize = 250_000;
    let server = Server::with_flags("exec", &[]);
    let (mut editor, mut rng) = (Editor::open(&server, "simpleton").await, fastrand::Rng::with_seed(1));
    let (mut typists, started) = (<[Typist; 3]>::default(), Instant::now());
    for _ in 0..KEYSTROKES / 5 {
        let number = rng.usize(..3);
        let typist = &mut typists[number];
        if typist.count > 0 && rng.u8(..20) == 0 {
            typist.length = editor.length().await;
            typist.version =
                serde_json::from_str(&format!("[{}]", editor.connection.header("version").unwrap())).unwrap();
            typist.cursor = rng.usize(..=typist.length);
        }
        for _ in 0..5 {
            let (end, deletes) = (typist.cursor, typist.cursor > 0 && rng.u8(..6) == 0);
            let (start, content) = if deletes { (end - 1, "") } else { (end, "x") };
            let parents = std::mem::replace(&mut typist.version, vec![format!("t{number}-{}", typist.count)]);
            editor.put(&typist.version[0], &parents, &format!("text [{start}:{end}]"), content).await;
            (typist.cursor, typist.count) = (start + content.len(), typist.count + 1);
            typist.length = typist.length + content.len() - (end - start);
        }
    }
    let (seconds, cost) = (started.elapsed().as_secs_f64(), server.processor_seconds() * 1e6 / KEYSTROKES as f64);
    println!(
        "  {KEYSTROKES} keystrokes in {seconds:.0} s, at {cost:.0} µs each, leave {} bytes",
        editor.length().await
    );
    println!("  the heap was {} MiB at most", server.peak_heap_mib());
}
