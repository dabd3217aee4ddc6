use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::support::*;

/// An identity provider's JWKS endpoint: what it answers, and how often it has.
struct Provider {
    url: String,
    state: Arc<Mutex<(String, usize)>>,
}

impl Provider {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let provider = Self { url: format!("http://{}/keys", listener.local_addr().unwrap()), state: Arc::default() };
        let state = provider.state.clone();
        tokio::spawn(async move {
            loop {
                let (mut socket, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
                while socket.read_line(&mut head).await.is_ok_and(|len| len > 2) {}
                let body = {
                    let (body, fetches) = &mut *state.lock().unwrap();
                    *fetches += 1;
                    body.clone()
                };
                drop(socket.write_all(format!("HTTP/1.0 200 OK\r\n\r\n{body}").as_bytes()).await);
            }
        });
        provider
    }

    fn publish(&self, keys: &[&Value]) {
        self.state.lock().unwrap().0 = json!({ "keys": keys }).to_string();
    }

    fn break_down(&self) {
        self.state.lock().unwrap().0 = "<html>".into();
    }

    fn fetches(&self) -> usize {
        self.state.lock().unwrap().1
    }
}

fn sign(id: &str, algorithm: Algorithm, key: &EncodingKey) -> String {
    let claims = json!({ "scope": "read:**", "aud": "unpinned", "exp": get_current_timestamp() + 3600 });
    let mut header = Header::new(algorithm);
    header.kid = Some(id.into());
    jsonwebtoken::encode(&header, &claims, key).unwrap()
}

/// A new public key, and a token that it verifies.
fn key_and_token(id: &str, algorithm: Algorithm) -> (Value, String) {
    let (public, key) = key_pair(id, algorithm);
    (public, sign(id, algorithm, &key))
}

fn key_pair(id: &str, algorithm: Algorithm) -> (Value, EncodingKey) {
    let kind = if algorithm == Algorithm::ES256 { &rcgen::PKCS_ECDSA_P256_SHA256 } else { &rcgen::PKCS_RSA_SHA256 };
    let pem = rcgen::KeyPair::generate_for(kind).unwrap().serialize_pem();
    let key = if algorithm == Algorithm::ES256 {
        EncodingKey::from_ec_pem(pem.as_bytes())
    } else {
        EncodingKey::from_rsa_pem(pem.as_bytes())
    }
    .unwrap();
    let mut public = serde_json::to_value(Jwk::from_encoding_key(&key, algorithm).unwrap()).unwrap();
    public["kid"] = id.into();
    (public, key)
}

/// No stream exists, so a token that is accepted gets 404.
async fn status(server: &Server, token: &str) -> u16 {
    server.get("s").bearer(token).await.status
}

#[tokio::test]
async fn a_new_key_is_fetched_on_demand_but_unknown_keys_cannot_flood_the_provider() {
    let provider = Provider::start().await;
    let [(old, old_token), (new, new_token)] =
        [key_and_token("old", Algorithm::RS256), key_and_token("new", Algorithm::ES256)];
    let secret = json!({ "kty": "oct", "kid": "shared", "k": URL_SAFE_NO_PAD.encode("published") });
    let mut sloppy = old.clone();
    sloppy["n"] =
        URL_SAFE.encode([vec![0], URL_SAFE_NO_PAD.decode(old["n"].as_str().unwrap()).unwrap()].concat()).into();
    provider.publish(&[&json!({ "kty": "future" }), &secret, &sloppy]);
    let server = Server::start(&["--jwks-url", &provider.url]);
    assert_eq!(status(&server, &old_token).await, 404);
    assert_eq!(
        status(&server, &sign("shared", Algorithm::HS256, &EncodingKey::from_secret(b"published").unwrap())).await,
        401
    );
    assert_eq!(status(&server, &key_and_token("old", Algorithm::RS256).1).await, 401);

    provider.publish(&[&old, &new]);
    assert_eq!(status(&server, &new_token).await, 404);
    let (fetches, (_, unknown)) = (provider.fetches(), key_and_token("unknown", Algorithm::ES256));
    for _ in 0..20 {
        assert_eq!(status(&server, &unknown).await, 401);
    }
    assert!(provider.fetches() <= fetches + 1);
}

#[tokio::test]
async fn keys_outlast_an_outage_but_not_their_withdrawal() {
    let (provider, (key, token)) = (Provider::start().await, key_and_token("key", Algorithm::ES256));
    provider.break_down();
    let server = Server::start(&["--jwks-url", &provider.url, "--jwks-refresh", "50ms"]);
    server.get("s").bearer(&token).await.fails(503, "KEYS_UNAVAILABLE", "--jwks-url");
    server.get("/readyz").await.is(503);

    provider.publish(&[&key]);
    eventually("the server was ready", async || server.get("/readyz").await.status == 200).await;
    provider.break_down();
    let fetches = provider.fetches();
    eventually("fetches failed", async || provider.fetches() > fetches + 2).await;
    assert_eq!(status(&server, &token).await, 404);

    provider.publish(&[]);
    eventually("the token was refused", async || status(&server, &token).await == 401).await;
}

#[tokio::test]
async fn keys_are_accepted_as_providers_really_publish_them() {
    let bytes = |key: &Value, field: &str| URL_SAFE_NO_PAD.decode(key[field].as_str().unwrap()).unwrap();
    let mut keys = std::iter::repeat_with(|| key_and_token("short", Algorithm::ES256));
    let (mut short, short_token) = keys.find(|(key, _)| bytes(key, "x")[0] == 0).unwrap();
    short["x"] = URL_SAFE_NO_PAD.encode(&bytes(&short, "x")[1..]).into();
    short["y"] = STANDARD.encode([vec![0], bytes(&short, "y")].concat()).into();

    let (mut odd, odd_token) = key_and_token("7", Algorithm::RS256);
    odd["n"] = STANDARD.encode(bytes(&odd, "n")).into();
    let fields =
        json!({ "kid": 7, "e": "AAEAAQ==", "key_ops": "verify", "use": "", "alg": null, "x5c": "text", "x5t": null });
    odd.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());

    let (mut for_encryption, refused_token) = key_and_token("enc", Algorithm::RS256);
    for_encryption["use"] = "enc".into();
    let provider = Provider::start().await;
    provider.publish(&[&json!("not a key"), &for_encryption, &short, &odd]);
    let server = Server::start(&["--jwks-url", &provider.url]);
    for (token, expected) in [(short_token, 404), (odd_token, 404), (refused_token, 401)] {
        assert_eq!(status(&server, &token).await, expected);
    }
}

/// The claims are shaped as each provider's documentation shows them, and the flags are those of `docs/access.md`.
#[tokio::test]
async fn the_tokens_of_each_provider_are_understood() {
    let (provider, (public, key)) = (Provider::start().await, key_pair("key", Algorithm::RS256));
    provider.publish(&[&public]);
    let providers = [
        (
            "Entra ID",
            "--jwt-audience 6e74172b --jwt-scope-claim roles --jwt-scope-claim scp",
            vec![
                json!({ "aud": "6e74172b", "azp": "client", "roles": ["read:a"], "ver": "2.0" }),
                json!({ "aud": "6e74172b", "scp": "User.Read read:a" }),
            ],
            json!({ "aud": "another-api", "azp": "6e74172b", "roles": ["read:a"] }),
        ),
        (
            "Okta",
            "--jwt-audience api://default --jwt-scope-claim scp",
            vec![json!({ "ver": 1, "aud": "api://default", "cid": "client", "scp": ["openid", "read:a"] })],
            json!({ "aud": "client", "scp": ["read:a"] }),
        ),
        (
            "Auth0",
            "--jwt-audience https://streams.example.com --jwt-scope-claim permissions,https://example.com/roles",
            vec![
                json!({ "aud": ["https://streams.example.com", "https://t.auth0.com/userinfo"], "scope": "read:b", "permissions": ["read:a"] }),
                json!({ "aud": "https://streams.example.com", "https://example.com/roles": ["read:a"] }),
            ],
            json!({ "aud": ["https://t.auth0.com/userinfo"], "permissions": ["read:a"] }),
        ),
        (
            "Cognito",
            "--jwt-audience client --jwt-audience-claim client_id --jwt-scope-prefix streams/ --jwt-scope-claim scope,cognito:groups",
            vec![
                json!({ "client_id": "client", "token_use": "access", "scope": "streams/read:a other/read:b read:b" }),
                json!({ "client_id": "client", "scope": "aws.cognito.signin.user.admin", "cognito:groups": ["streams/read:a"] }),
            ],
            json!({ "aud": "client", "token_use": "id", "cognito:groups": ["streams/read:a"] }),
        ),
        (
            "Keycloak",
            "--jwt-audience streams.api --jwt-scope-claim resource_access.streams.api.roles",
            vec![json!({
                "aud": ["streams.api", "account"],
                "resource_access": { "streams.api": { "roles": ["read:a"] }, "account": { "roles": ["read:b"] } },
            })],
            json!({ "aud": "account", "azp": "streams.api" }),
        ),
        (
            "a token without aud",
            "--jwt-audience web",
            vec![
                json!({ "azp": "web", "scope": { "read:a": {}, "read:b": false } }),
                json!({ "aud": [], "client_id": "web", "scope": "read:a" }),
            ],
            json!({ "client_id": "another", "scope": "read:a" }),
        ),
    ];
    let token = |mut claims: Value| {
        (claims["iss"], claims["exp"]) = ("https://id.example/".into(), (get_current_timestamp() + 3600).into());
        jsonwebtoken::encode(&Header::new(Algorithm::RS256), &claims, &key).unwrap()
    };
    for (name, flags, accepted, for_another_service) in providers {
        let common = ["--jwks-url", &provider.url, "--jwt-issuer", "https://id.example/", "--jwt-secret", JWT_SECRET];
        let flags: Vec<&str> = common.into_iter().chain(flags.split(' ')).collect();
        let server = Server::start(&flags);
        let minted = String::from_utf8(run(&[&["token", "--scope", "read:a"], &flags[2..]].concat()).stdout).unwrap();
        for token in accepted.into_iter().map(token).chain([minted.trim().into()]) {
            let statuses = [server.get("a").bearer(&token).await.status, server.get("b").bearer(&token).await.status];
            assert_eq!(statuses, [404, 403], "{name}");
        }
        server.get("a").bearer(&token(for_another_service)).await.fails(401, "INVALID_TOKEN", "aud");
    }
}
