use std::cell::Cell;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn a_backup_of_a_busy_server_holds_all_that_was_acknowledged_before_it() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &["--cache-size", "1MiB"]);
    let (is_done, acknowledged) = (Cell::new(false), [const { Cell::new(0) }; 4]);
    let write = async |writer: usize| {
        let name = format!("s{writer}");
        server.create(&name, BINARY).await;
        while !is_done.get() {
            let seq = acknowledged[writer].get();
            server.post(&name, BINARY, noise(seq, 5000)).producer(0, seq).await.is(200);
            acknowledged[writer].set(seq + 1);
        }
    };
    let back_up = async {
        let mut backups = Vec::new();
        for round in 1..=3 {
            eventually("there was more to copy", async || acknowledged.iter().all(|count| count.get() >= 50 * round))
                .await;
            let (copy, before) = (DataDir::new(), acknowledged.clone().map(Cell::into_inner));
            let mut command = tokio::process::Command::from(binary());
            let output =
                command.args(["backup", "--data-dir", data.as_str(), "--to", copy.as_str()]).output().await.unwrap();
            assert!(output.status.success(), "{output:?}");
            backups.push((copy, before));
        }
        is_done.set(true);
        backups
    };
    let (_, backups) = tokio::join!(join_all((0..4).map(write)), back_up);

    for (copy, before) in backups {
        assert!(copy.check().0);
        let restored = Server::on_disk(&copy, &[]);
        for (writer, at_least) in before.into_iter().enumerate() {
            let name = format!("s{writer}");
            let body = restored.get(&name).await.body;
            let count = body.len() as u64 / 5000;
            assert!(count >= at_least && body == (0..count).flat_map(|seq| noise(seq, 5000)).collect::<Vec<u8>>());
            restored.post(&name, BINARY, "next").producer(0, count).await.is(200);
        }
    }
}

#[test]
fn a_backup_overwrites_nothing() {
    let (data, other) = (DataDir::new(), DataDir::new());
    Server::on_disk(&data, &[]).stop();
    std::fs::write(other.path("notes"), "").unwrap();
    assert!(refusal_to_start(&["backup", "--data-dir", data.as_str(), "--to", other.as_str()]).contains("not empty"));
}
