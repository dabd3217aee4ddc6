//! NATS as operators set it up: credentials, TLS, permissions, limits and domains. Also upgrades.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::join_all;
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::{is_ready, node};
use crate::support::*;

const LONE: [&str; 2] = ["--nats-replicas", "1"];

/// The paths of a certificate and its key.
fn identity_in(folder: &DataDir) -> [String; 2] {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();

    [("cert", identity.cert.pem()), ("key", identity.signing_key.serialize_pem())].map(|(name, pem)| {
        std::fs::write(folder.path(name), pem).unwrap();
        folder.path(name).display().to_string()
    })
}

fn configured(config: &str) -> (Nats, DataDir) {
    let folder = DataDir::new();
    std::fs::write(folder.path("nats.conf"), config).unwrap();
    (Nats::start(1, &["--config", folder.path("nats.conf").to_str().unwrap()]), folder)
}

/// The last thing that a node says before it gives up.
fn refusal(nats: &Nats, flags: &[&str]) -> String {
    let output = run(&[&["--port", "0", "--nats-url", &nats.urls()], flags].concat());
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap().lines().last().unwrap().into()
}

/// It takes every kind of request that a node makes.
async fn works_fully(nodes: [&Server; 2]) {
    nodes[0].put("s", BINARY).body(noise(0, 600_000)).await.is(201);
    assert!(nodes[1].get("s").await.body == noise(0, 600_000));
    assert_eq!(nodes[1].get("__ds/streams").await.is(200).json()["streams"].as_array().unwrap().len(), 1);
    nodes[0].create("live", TEXT).await;
    let mut events = nodes[1].tail("live", "-1").await;
    nodes[0].append("live", TEXT, "a").await;
    assert_eq!(events.data().await, "a");
    nodes[1].delete("s").await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn credentials_and_tls_are_used_and_a_mistake_in_them_is_named() {
    let folder = DataDir::new();
    let [cert, key] = identity_in(&folder);
    let tls = ["--tlsverify", "--tlscert", &cert, "--tlskey", &key, "--tlscacert", &cert];
    let nats = Nats::start(1, &[&tls[..], &["--user", "ds", "--pass", "p@ss"]].concat());
    let trust = ["--nats-tls-ca", &cert, "--nats-tls-cert", &cert, "--nats-tls-key", &key];
    let login = ["--nats-replicas", "1", "--nats-user", "ds", "--nats-password", "p@ss"];
    let first = node(&nats, &[&trust[..], &login].concat());
    first.put("s", TEXT).body("a").await.is(201);
    let url = nats.urls().replace("//", "//ds:p%40ss@");
    assert_eq!(Server::start(&[&trust[..], &["--nats-url", &url]].concat()).read("s").await, "a");
    assert!(!first.log().contains("p@ss"));

    let refusal = |flags: &[&str]| refusal(&nats, flags);
    assert!(
        refusal(&[&trust[..], &["--nats-user", "ds", "--nats-password", "wrong"]].concat()).contains("authorization")
    );
    assert!(refusal(&login).contains("certificate"));
    assert!(refusal(&[&trust[..], &login[2..], &["--nats-prefix", "other"]].concat()).contains("--nats-replicas 1"));
    assert!(refusal(&["--data-dir", folder.as_str()]).contains("--data-dir"));
}

/// A JWT as an operator or an account signs it.
fn nats_jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    claims["version"] = 2.into();
    let body = json!({ "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), body];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_credentials_file_is_taken_as_people_save_it_or_refused_with_what_it_lacks() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "conn": -1 });
    let mut with_storage = limits.clone();
    (with_storage["disk_storage"], with_storage["streams"]) = (json!(-1), json!(-1));
    let accounts = [(&system, limits), (&account, with_storage)].map(|(key, limits)| {
        format!("{}: {:?}", key.public_key(), nats_jwt(&operator, key, json!({ "type": "account", "limits": limits })))
    });
    let (by_jwt, folder) = configured(&format!(
        "jetstream {{}}\noperator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload: {{ {} }}",
        nats_jwt(&operator, &operator, json!({ "type": "operator" })),
        system.public_key(),
        accounts.join(", ")
    ));
    let (public, seed) = (user.public_key(), user.seed().unwrap());
    let (by_seed, _folder) = configured(&format!("jetstream {{}}\nauthorization {{ users: [{{ nkey: {public} }}] }}"));
    let jwt = nats_jwt(&account, &user, json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 }));
    let framed = |kind: &str, text: &str| format!("-----BEGIN {kind}-----\n{text}\n------END {kind}------\n");
    let (jwt_part, seed_part) = (framed("NATS USER JWT", &jwt), framed("USER NKEY SEED", &seed));
    let (whole, path) = (format!("{jwt_part}\n{seed_part}"), folder.path("creds"));
    let flags = ["--nats-replicas", "1", "--nats-shards", "1", "--nats-creds", path.to_str().unwrap()];

    for (nats, text) in [
        (&by_jwt, whole.clone()),
        (&by_jwt, format!("\u{FEFF}  {}", whole.replace('\n', " \r\n  "))),
        (&by_seed, seed_part),
        (&by_seed, format!("# streams\n{seed}\n{public}")),
    ] {
        std::fs::write(&path, text).unwrap();
        node(nats, &flags).head("absent").await.is(404);
    }
    for (text, lack) in [(public, "no user's NKey seed"), (whole.replace(&jwt, ""), "lost its JWT")] {
        std::fs::write(&path, text).unwrap();
        let refusal = refusal_to_start(&[&["--port", "0", "--nats-url", &by_jwt.urls()], &flags[..]].concat());
        assert!(refusal.contains(lack) && !refusal.contains(&seed), "{refusal}");
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_server_that_begins_with_the_tls_handshake_can_be_used() {
    let folder = DataDir::new();
    let [cert, key] = identity_in(&folder);
    let (nats, _config) =
        configured(&format!("jetstream {{}}\ntls {{ cert_file: {cert:?}, key_file: {key:?}, handshake_first: true }}"));
    let nodes = [(); 2].map(|()| node(&nats, &[&LONE[..], &["--nats-tls-first", "--nats-tls-ca", &cert]].concat()));
    works_fully(nodes.each_ref()).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn an_account_that_demands_a_limit_for_each_stream_gets_one() {
    let account = "a { jetstream { max_file: 1GB, max_bytes_required: true }, users: [{ user: u, password: p }] }";
    let (nats, _config) = configured(&format!("jetstream {{}}\naccounts {{ {account} }}\nno_auth_user: u\n"));
    assert!(refusal(&nats, &LONE).contains("--nats-max-bytes"));
    let nodes = [(); 2].map(|()| node(&nats, &[&LONE[..], &["--nats-max-bytes", "2MiB"]].concat()));
    works_fully(nodes.each_ref()).await;
    nodes[0].put("large", BINARY).body(noise(0, 3_000_000)).await.is(507);
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn jetstream_in_another_domain_is_reached_through_a_leaf_node() {
    let port = free_port();
    let (_hub, _config) =
        configured(&format!("jetstream {{ domain: hub }}\nleafnodes {{ listen: \"127.0.0.1:{port}\" }}"));
    let (leaf, _config) = configured(&format!("leafnodes {{ remotes: [{{ url: \"nats://127.0.0.1:{port}\" }}] }}"));
    let nodes = [(); 2].map(|()| node(&leaf, &[&LONE[..], &["--nats-domain", "hub"]].concat()));
    works_fully(nodes.each_ref()).await;
}

/// The lists are those of the docs' example.
#[tokio::test]
#[ignore = "needs NATS"]
async fn the_documented_permissions_are_enough_and_one_that_is_missing_is_named() {
    let example = include_str!("../../../docs/examples/nats-permissions.conf").replace("$DS_NATS_PASSWORD", "p");
    let login = [&LONE[..], &["--nats-shards", "1", "--nats-user", "ds", "--nats-password", "p"]].concat();
    for missing in ["$JS.API.STREAM.PURGE.", "$JS.API.DIRECT.GET.", "$JS.API.STREAM.CREATE.", "ds.live."] {
        let (nats, _config) = configured(&format!("jetstream {{}}\n{}", example.replace(missing, "other.")));
        let said = refusal(&nats, &login);
        assert!(said.contains("lacks these permissions") && said.contains(missing), "{said}");
    }
    let (nats, _config) = configured(&format!("jetstream {{}}\n{example}"));
    let nodes = [(); 2].map(|()| node(&nats, &login));
    works_fully(nodes.each_ref()).await;
    assert!(nodes.iter().all(|node| !node.log().contains("Violation")));
}

/// A node of an earlier release shows itself by its probes, so the test writes those.
#[tokio::test]
#[ignore = "needs NATS"]
async fn an_upgrade_waits_until_the_nodes_of_earlier_releases_have_stopped() {
    let data = DataDir::unpack("jetstream-d0dd964");
    let nats = Nats::start(1, &["--store_dir", data.as_str()]);
    let format = async || nats.info("ds_names").await["config"]["metadata"]["format"].clone();
    let export = run(&["export", "--nats-url", &nats.urls(), "--to", data.path("archive").to_str().unwrap()]);
    assert!(String::from_utf8(export.stderr).unwrap().contains("start a node of this one first"));
    assert_eq!(format().await, "1");
    let (client, for_node) = (nats.client().await, nats.clone());
    let probe = eventually("the node started", async || client.request("ds.names.probe", "".into()).await.is_err());
    let start = async {
        let new = tokio::task::spawn_blocking(move || node(&for_node, &LONE)).await.unwrap();
        new.get("s").await.fails(503, "NO_QUORUM", "a node of an earlier release is running");
        assert_eq!((new.get("/readyz").await.status, format().await), (503, json!("1")));
        new
    };
    let new = tokio::select! {
        new = start => new,
        () = probe => panic!("a probe failed"),
    };
    eventually("the node was ready", async || is_ready(&new).await).await;
    assert_eq!(format().await, "3");
    assert!(!new.get("__ds/streams").await.is(200).json()["streams"].as_array().unwrap().is_empty());
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn leaders_that_have_gathered_on_one_server_are_spread_again() {
    let nats = Nats::start(3, &[]);
    let (node, client) = (node(&nats, &["--nats-shards", "2"]), nats.client().await);
    eventually("the node was ready", async || is_ready(&node).await).await;
    let shards = ["ds_0", "ds_1", "ds_names"];
    for shard in shards {
        eventually("the first server led", async || {
            let has_moved = nats.leader_of(shard).await == 0;
            if !has_moved {
                let body = json!({ "placement": { "preferred": "n0" } }).to_string();
                drop(client.request(format!("$JS.API.STREAM.LEADER.STEPDOWN.{shard}"), body.into()).await);
            }
            has_moved
        })
        .await;
    }
    node.logs("to spread the load").await;
    eventually("each server led one", async || {
        BTreeSet::from_iter(join_all(shards.map(|shard| nats.leader_of(shard))).await).len() == 3
    })
    .await;
}
