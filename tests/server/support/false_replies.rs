//! A relay in front of a NATS server that changes replies, as a deposed leader or a lagging replica would give them. Real
//! ones do so only for moments that a test cannot arrange.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{Link, Nats};

#[derive(Clone)]
pub struct NatsRequest {
    pub subject: String,
    /// The start of its headers and payload.
    pub text: String,
}

pub enum FalseReply {
    /// One of JetStream's errors, by its number.
    Error(u32),
    /// What a replica answers a direct get with.
    NotFound,
}

/// The rule is given the request of each reply. While it waits, so do all later replies.
pub fn relay_with_rule(nats: &Nats, rule: impl FnMut(&NatsRequest) -> Option<FalseReply> + Send + 'static) -> Link {
    let rule = Arc::new(Mutex::new(rule));
    Link::with(nats.port(0), move |[client, server], _| {
        let by_inbox = Arc::new(Mutex::new(HashMap::new()));
        let (back, requests, rule) =
            ([&server, &client].map(|it| it.try_clone().unwrap()), by_inbox.clone(), rule.clone());
        let note = move |words: &[&str], payload: &[u8]| {
            if let ["PUB", subject, inbox, _] | ["HPUB", subject, inbox, _, _] = *words {
                let text = String::from_utf8_lossy(&payload[..payload.len().min(300)]).into();
                by_inbox.lock().unwrap().insert(inbox.to_owned(), NatsRequest { subject: subject.into(), text });
            }
            None
        };
        let falsify = move |words: &[&str], _: &[u8]| {
            let ["MSG" | "HMSG", inbox, id, ..] = *words else { return None };
            let request = requests.lock().unwrap().get(inbox)?.clone();
            Some(match rule.lock().unwrap()(&request)? {
                FalseReply::Error(code) => {
                    let body = format!(r#"{{"error":{{"code":400,"err_code":{code},"description":"false"}}}}"#);
                    format!("MSG {inbox} {id} {}\r\n{body}\r\n", body.len())
                }
                FalseReply::NotFound => {
                    let status = "NATS/1.0 404 Message Not Found\r\n\r\n";
                    format!("HMSG {inbox} {id} {0} {0}\r\n{status}\r\n", status.len())
                }
            })
        };
        thread::spawn(move || pass_on([client, server], note));
        thread::spawn(move || pass_on(back, falsify));
    })
}

/// Passes each operation of the protocol on, or what `replace` makes of its words and its payload.
fn pass_on([from, mut to]: [TcpStream; 2], replace: impl Fn(&[&str], &[u8]) -> Option<String>) {
    let mut from = BufReader::new(from);
    let mut pass_one = || {
        let mut line = String::new();
        from.read_line(&mut line).ok()?;
        let words: Vec<&str> = line.split_whitespace().collect();
        let has_payload = ["PUB", "HPUB", "MSG", "HMSG"].contains(words.first()?);
        let mut payload = vec![0; if has_payload { words.last()?.parse::<usize>().ok()? + 2 } else { 0 }];
        from.read_exact(&mut payload).ok()?;
        let replaced = replace(&words, &payload);
        to.write_all(&replaced.map_or_else(|| [line.as_bytes(), &payload].concat(), String::into_bytes)).ok()
    };
    while pass_one().is_some() {}
    drop(to.shutdown(Shutdown::Both));
}
