//! A clock that was wrong for a while leaves no lasting harm.

use crate::support::*;

const AHEAD: i64 = 400;

async fn expires(server: &Server, name: &str) {
    eventually(&format!("{name} expired"), async || server.head(name).await.status == 404).await;
}

async fn is_emptied(server: &Server, name: &str) {
    eventually(&format!("retention emptied {name}"), async || server.get(name).await.body.is_empty()).await;
}

#[tokio::test]
async fn after_a_run_with_the_clock_ahead_new_streams_expire_and_offsets_stay_ordered() {
    for stop in [Server::stop, Server::kill] {
        let (data, clock) = (DataDir::new(), WrongClock::days_ahead(AHEAD));
        let server = Server::spawn(&mut clock.binary(), Some(&data));
        let earlier = server.put("reused", TEXT).body("old").await.is(201).next();
        stop(server);

        let server = Server::on_disk(&data, &[]);
        server.put("new", TEXT).header("stream-ttl", "1").await.is(201);
        expires(&server, "new").await;
        server.delete("reused").await;
        assert!(server.create("reused", TEXT).await > earlier);
    }
}

#[tokio::test]
async fn what_was_written_with_the_clock_ahead_gives_its_space_back_unasked() {
    let (data, clock) = (DataDir::new(), WrongClock::days_ahead(AHEAD));
    for (name, flags, limit) in [
        ("sliding", &[][..], "stream-ttl"),
        ("fixed", &["--ttl-mode", "fixed"], "stream-ttl"),
        ("retained", &[], "stream-retention-seconds"),
    ] {
        let server = Server::spawn(clock.binary().args(flags), Some(&data));
        server.put(name, TEXT).header(limit, "3").body("soon gone").await.is(201);
        server.put(&format!("{name}-kept"), TEXT).header(limit, "1000").await.is(201);
        server.stop();
    }
    assert!(data.segment_bytes() > 0);

    let server = Server::on_disk(&data, &[]);
    eventually("the segments were gone", async || data.segment_bytes() == 0).await;
    for name in ["sliding-kept", "fixed-kept"] {
        let ttl: u32 = server.head(name).await.is(200).header("stream-ttl").unwrap().parse().unwrap();
        assert!((500..=1000).contains(&ttl), "{name} has {ttl} s left");
    }
    server.append("retained", TEXT, "later").await;
    is_emptied(&server, "retained").await;
}

#[tokio::test]
async fn a_clock_that_is_put_right_while_the_server_runs_does_no_harm_either() {
    for data in [None, Some(DataDir::new())] {
        let clock = WrongClock::days_ahead(AHEAD);
        let server = Server::spawn(&mut clock.binary(), data.as_ref());
        server.put("expiring", TEXT).header("stream-ttl", "3").await.is(201);
        server.put("retained", TEXT).header("stream-retention-seconds", "3").body("old").await.is(201);
        server.put("kept", TEXT).header("stream-ttl", "1000").body("a").await.is(201);
        clock.set_days_ahead(0);
        server.append("kept", TEXT, "b").await;
        is_emptied(&server, "retained").await;
        expires(&server, "expiring").await;
        assert_eq!(server.read("kept").await, "ab");
    }
}

#[tokio::test]
async fn reads_while_the_clock_is_behind_still_keep_a_sliding_ttl_from_running_out() {
    let (data, clock) = (DataDir::new(), WrongClock::days_ahead(0));
    let server = Server::spawn(&mut clock.binary(), Some(&data));
    server.put("s", TEXT).header("stream-ttl", "1000").body("kept").await.is(201);
    for days in [-2, 0] {
        clock.set_days_ahead(days);
        assert_eq!(server.read("s").await, "kept");
    }
}

fn run_on_day(day: i64, data: &DataDir) -> (Server, WrongClock) {
    let clock = WrongClock::days_ahead(day);
    (Server::spawn(&mut clock.binary(), Some(data)), clock)
}

#[tokio::test]
async fn what_was_done_in_a_run_with_the_clock_behind_does_not_expire_early() {
    for stop in [Server::stop, Server::kill] {
        let data = DataDir::new();
        let server = Server::on_disk(&data, &[]);
        server.put("sliding", TEXT).header("stream-ttl", "3600").body("kept").await.is(201);
        server.put("retained", TEXT).header("stream-retention-seconds", "3600").await.is(201);
        server.stop();

        let (server, _clock) = run_on_day(-2, &data);
        server.read("sliding").await;
        server.append("retained", TEXT, "written").await;
        server.stop();
        let (server, _clock) = run_on_day(-2, &data);
        server.append("retained", TEXT, " then").await;
        stop(server);

        for _ in 0..2 {
            let server = Server::on_disk(&data, &[]);
            server.put("swept", TEXT).header("stream-retention-seconds", "1").body("x").await;
            server.append("swept", TEXT, "x").await;
            is_emptied(&server, "swept").await;
            assert_eq!([server.read("sliding").await, server.read("retained").await], ["kept", "written then"]);
            server.stop();
        }
    }
}

#[tokio::test]
async fn restarts_do_not_postpone_the_end_of_what_was_written_with_the_clock_ahead() {
    let (data, month) = (DataDir::new(), (30 * 86_400).to_string());
    let (server, _clock) = run_on_day(AHEAD, &data);
    server.put("sliding", TEXT).header("stream-ttl", &month).await.is(201);
    server.put("retained", TEXT).header("stream-retention-seconds", &month).body("ahead").await.is(201);
    server.stop();
    for day in [0, 20] {
        let (server, _clock) = run_on_day(day, &data);
        server.append("retained", TEXT, format!(" {day}")).await;
        server.head("sliding").await.is(200);
        if day == 0 {
            server.logs("the clock is").await;
        }
        assert_eq!(server.log().contains("the clock is"), day == 0);
        server.stop();
    }
    let (server, _clock) = run_on_day(40, &data);
    expires(&server, "sliding").await;
    eventually("a month was left", async || server.read("retained").await == " 20").await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_node_whose_clock_is_behind_does_not_expire_what_it_touches() {
    let (nats, clock) = (Nats::start(1, &[]), WrongClock::days_ahead(-1));
    let flags = ["--nats-url", &nats.urls(), "--nats-replicas", "1"];
    let (right, behind) = (Server::start(&flags), Server::spawn(clock.binary().args(flags), None));
    right.put("s", TEXT).header("stream-ttl", "900").await.is(201);
    behind.read("s").await;
    behind.append("s", TEXT, "kept").await;
    assert_eq!(right.read("s").await, "kept");
}

#[tokio::test]
async fn appends_outlast_a_clock_that_is_set_back_twice_and_a_crash_before_any_checkpoint() {
    for (days, stop) in
        [(&[-2, -3][..], Server::stop as fn(Server)), (&[-2, -3, -2], Server::stop), (&[-2], Server::kill)]
    {
        let data = DataDir::new();
        let server = Server::on_disk(&data, &[]);
        server.put("retained", TEXT).header("stream-retention-seconds", "3600").await.is(201);
        server.stop();
        for &day in days {
            let (server, _clock) = run_on_day(day, &data);
            server.append("retained", TEXT, "x").await;
            stop(server);
        }
        let server = Server::on_disk(&data, &[]);
        server.put("swept", TEXT).header("stream-retention-seconds", "1").body("x").await.is(201);
        is_emptied(&server, "swept").await;
        assert_eq!(server.read("retained").await.len(), days.len(), "{days:?}");
    }
}
