//! Clients on three nodes over three NATS servers, with one fault after another, and then a check of the history.
//!
//! `FAULT_SECONDS` and `FAULT_SEED` choose another run. The seed fixes the faults, but not how they meet the load.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::sleep;

use super::workload::Workload;
use super::{is_ready, node};
use crate::support::*;

const FLAGS: [&str; 6] = ["--nats-shards", "2", "--long-poll-timeout", "2s", "--cache-size", "1MiB"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    SkewClock,
    IsolateLeader,
    KillNode,
    /// The leader can send but not receive, or the other way round.
    PartitionOneWay,
    PauseNode,
    PauseLeader,
    IsolateNode,
    /// Where no volume can be mounted, the servers are only killed.
    CutLeadersPower,
    CutAllPower,
}

const FAULTS: [Fault; 9] = {
    use Fault::*;
    [
        SkewClock,
        IsolateLeader,
        KillNode,
        PartitionOneWay,
        PauseNode,
        PauseLeader,
        IsolateNode,
        CutLeadersPower,
        CutAllPower,
    ]
};

/// The clock of one node, and its links to the NATS servers.
struct Machine {
    clock: WrongClock,
    links: [Link; 3],
}

impl Machine {
    fn start_node(&self) -> Server {
        let urls = self.links.each_ref().map(Link::url).join(",");
        Server::spawn(self.clock.binary().args(FLAGS).args(["--nats-url", &urls]), None)
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// A skewed clock stays so through the faults that follow. Every other fault is over when this returns.
async fn inflict(fault: Fault, (nats, machines, workload): (&Nats, &[Machine; 3], &Workload), rng: &mut Rng) {
    let leader = nats.leader_of(["ds_0", "ds_1", "ds_names"][rng.usize(..3)]).await;
    let (outage, victim, either) = (Duration::from_millis(rng.u64(500..12_000)), rng.usize(..3), rng.bool());
    println!("{fault:?} for {outage:?}, with the leader {leader} and the node {victim}");
    match fault {
        Fault::SkewClock => machines[victim].clock.set_seconds_ahead(rng.i64(-60..60)),
        Fault::IsolateLeader | Fault::PartitionOneWay => {
            let is_both_ways = matches!(fault, Fault::IsolateLeader);
            nats.partition(|from, to| {
                (from == leader && (is_both_ways || either)) || (to == leader && (is_both_ways || !either))
            });
            sleep(outage).await;
            nats.partition(|_, _| false);
        }
        Fault::KillNode => {
            workload.nodes.borrow()[victim].signal(Signal::KILL);
            let fresh = machines[victim].start_node();
            workload.nodes.borrow_mut()[victim] = fresh;
        }
        Fault::PauseNode => {
            workload.nodes.borrow()[victim].signal(Signal::STOP);
            sleep(outage).await;
            workload.nodes.borrow()[victim].signal(Signal::CONT);
        }
        Fault::PauseLeader => {
            nats.signal(leader, Signal::STOP);
            sleep(outage).await;
            nats.signal(leader, Signal::CONT);
        }
        Fault::IsolateNode => {
            machines[victim].links.iter().for_each(|link| link.block(either, true));
            sleep(outage).await;
            machines[victim].links.iter().for_each(|link| link.block(false, false));
        }
        Fault::CutLeadersPower | Fault::CutAllPower => {
            let servers = if matches!(fault, Fault::CutAllPower) { 0..3 } else { leader..leader + 1 };
            match Volume::is_possible() {
                true => nats.cut_power(servers.clone()),
                false => servers.clone().for_each(|server| nats.kill(server)),
            }
            sleep(if servers.len() == 1 { outage } else { Duration::ZERO }).await;
            servers.for_each(|server| nats.revive(server));
        }
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn the_history_obeys_every_rule_through_every_kind_of_fault() {
    let (nats, mut rng) = (Nats::start_for_faults(3, &[]), Rng::with_seed(setting("FAULT_SEED", 1)));
    let machine = |()| Machine { clock: WrongClock::days_ahead(0), links: [0, 1, 2].map(|it| Link::to(nats.port(it))) };
    let machines = [(); 3].map(machine);
    let nodes: Vec<Server> = machines.iter().map(Machine::start_node).collect();
    eventually("a node was ready", async || is_ready(&nodes[0]).await).await;
    let (workload, clients) = (Workload::on(nodes), rng.fork());
    let ends_at = Instant::now() + Duration::from_secs(setting("FAULT_SECONDS", 0));
    let faults = async {
        for round in (0..).take_while(|&round| round < FAULTS.len() || Instant::now() < ends_at) {
            let fault = FAULTS.get(round).copied().or_else(|| rng.choice(FAULTS)).unwrap();
            inflict(fault, (&nats, &machines, &workload), &mut rng).await;
            workload.await_progress().await;
        }
    };
    workload.run(clients, faults).await;

    let history = workload.history.take();
    history.check().unwrap();
    let appends: usize = history.acknowledged.values().map(|(_, sent)| sent.len()).sum();
    let (attempts, claims) = (history.attempts.len(), history.claims.len());
    println!(
        "{appends} appends, {attempts} conditional ones and {claims} claims; power cuts: {}",
        Volume::is_possible()
    );
    assert!(attempts > 0 && claims > 0);
}

/// The planted bug is a NATS server that acknowledges before it syncs. Without volumes, its files are put back as they were.
#[tokio::test]
#[ignore = "needs NATS"]
async fn the_checker_fails_when_nats_loses_what_it_has_acknowledged() {
    let (folder, mut rng) = (DataDir::new(), Rng::with_seed(1));
    std::fs::write(folder.path("nats.conf"), "jetstream {}").unwrap();
    let nats = Nats::start_for_faults(1, &["--config", folder.path("nats.conf").to_str().unwrap()]);
    let start = || Workload::on(vec![node(&nats, &["--nats-replicas", "1", "--nats-shards", "1"])]);
    let before = start();
    before.observe(&mut rng, "s", |node| node.put("s", TEXT)).await;
    nats.kill(0);
    let earlier = nats.files(0).with_extension("earlier");
    let copy =
        |from: &Path, to: &Path| assert!(Command::new("cp").arg("-aT").args([from, to]).status().unwrap().success());
    copy(&nats.files(0), &earlier);
    assert!(Command::new("sync").arg("--file-system").arg(nats.files(0)).status().unwrap().success());
    nats.revive(0);
    before.observe(&mut rng, "s", |node| node.post("s", TEXT, "a").producer(0, 0)).await;
    before.history.borrow().check().unwrap();

    before.nodes.take();
    if Volume::is_possible() {
        nats.cut_power(0..1);
    } else {
        nats.kill(0);
        std::fs::remove_dir_all(nats.files(0)).unwrap();
        copy(&earlier, &nats.files(0));
    }
    nats.revive(0);
    let after = start();
    after.history.swap(&before.history);
    after.observe(&mut rng, "s", |node| node.head("s")).await;
    assert!(after.history.borrow().check().unwrap_err().contains("went back"));
}
