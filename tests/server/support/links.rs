//! TCP relays on loopback, which can stand still in either direction, as a connection does across a partition.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

/// Whether bytes are held up on their way to the target, and on their way back.
type Blocked = [AtomicBool; 2];

pub struct Link {
    pub port: u16,
    blocked: Arc<Blocked>,
}

impl Link {
    pub fn to(target: u16) -> Self {
        Self::with(target, |[client, server], blocked| {
            let back = [&server, &client].map(|socket| socket.try_clone().unwrap());
            for (direction, sockets) in [[client, server], back].into_iter().enumerate() {
                let blocked = blocked.clone();
                thread::spawn(move || pass_on(sockets, &blocked, direction));
            }
        })
    }

    /// `serve` is given each connection from a client, with its own connection to the target.
    pub(super) fn with(target: u16, serve: impl Fn([TcpStream; 2], &Weak<Blocked>) + Send + 'static) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let link = Self { port: listener.local_addr().unwrap().port(), blocked: Arc::default() };
        let blocked = Arc::downgrade(&link.blocked);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| blocked.strong_count() > 0) {
                if let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, target)) {
                    [&client, &server].into_iter().for_each(|socket| drop(socket.set_nodelay(true)));
                    serve([client, server], &blocked);
                }
            }
        });
        link
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn block(&self, forth: bool, back: bool) {
        self.blocked[0].store(forth, Relaxed);
        self.blocked[1].store(back, Relaxed);
    }
}

/// What is held up arrives late, as it does when TCP sends it again.
fn pass_on([mut from, mut to]: [TcpStream; 2], blocked: &Weak<Blocked>, direction: usize) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let len = from.read(&mut buffer).unwrap_or(0);
        while blocked.upgrade().is_some_and(|blocked| blocked[direction].load(Relaxed)) {
            thread::sleep(Duration::from_millis(10));
        }
        if len == 0 || to.write_all(&buffer[..len]).is_err() {
            return drop(to.shutdown(Shutdown::Both));
        }
    }
}
