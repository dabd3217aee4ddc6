//! A bucket whose requests are slow, overtake each other, fail, get lost, and take effect late or twice.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::process::Process;
use crate::store::bucket::{Failure, Objects, Put, Reply};

/// No request takes effect later than this.
pub const LONGEST_DELAY: Duration = Duration::from_secs(40);

pub struct Cloud {
    rng: Rng,
    pub objects: BTreeMap<String, Bytes>,
    /// How many requests in a hundred meet a fault.
    pub fault_percent: u8,
    /// Every request does until then.
    pub outage_until: Instant,
    pub requests: u32,
    pub faults: u32,
}

impl Cloud {
    pub fn new(rng: Rng) -> Self {
        Self { rng, objects: BTreeMap::new(), fault_percent: 0, outage_until: Instant::now(), requests: 0, faults: 0 }
    }

    pub fn has_faults(&self) -> bool {
        self.fault_percent > 0 || Instant::now() < self.outage_until
    }

    pub fn end_faults(&mut self) {
        (self.fault_percent, self.outage_until) = (0, Instant::now());
    }

    /// The objects in a folder that are not empty.
    pub fn count(&self, folder: &str) -> usize {
        self.objects.iter().filter(|(key, contents)| key.starts_with(folder) && !contents.is_empty()).count()
    }

    fn choose_fault(&mut self) -> Option<Fault> {
        let is_due = Instant::now() < self.outage_until || self.rng.u8(..100) < self.fault_percent;
        self.faults += u32::from(is_due);
        let faults =
            [Fault::Refused, Fault::Refused, Fault::AnswerLost, Fault::Lost, Fault::Late, Fault::Repeated, Fault::Slow];
        is_due.then(|| self.rng.choice(faults).unwrap())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Refused,
    AnswerLost,
    Lost,
    /// It fails at once, and yet takes effect later.
    Late,
    Repeated,
    Slow,
}

/// One process's way to the bucket. What it has sent before a crash may still arrive.
pub struct Connection {
    pub cloud: Arc<Mutex<Cloud>>,
    pub process: Process,
}

impl Connection {
    /// `conflict` is how the request may fail without having had any effect.
    fn request<T: Send + 'static>(
        &self,
        conflict: Option<Failure>,
        effect: impl Fn(&mut Cloud) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        let failure = Failure::Other("the simulator has failed it".into());
        if self.process.has_crashed() {
            return async { Err(Failure::Refused("crashed".into())) }.boxed();
        }
        let (cloud, (sender, receiver)) = (self.cloud.clone(), oneshot::channel());
        let (fault, mut rng) = {
            let cloud = &mut *cloud.lock();
            cloud.requests += 1;
            (cloud.choose_fault(), cloud.rng.fork())
        };
        tokio::spawn(async move {
            let most = if fault == Some(Fault::Slow) { 4000 } else { rng.choice([1, 5, 40]).unwrap() };
            sleep(Duration::from_millis(rng.u64(..most))).await;
            let answer = match fault {
                Some(Fault::Lost) => return sleep(LONGEST_DELAY).await,
                Some(Fault::Refused) => Err(conflict.filter(|_| rng.bool()).unwrap_or(failure)),
                Some(Fault::Late) => Err(failure),
                Some(Fault::AnswerLost) => effect(&mut cloud.lock()).and(Err(failure)),
                None | Some(Fault::Repeated | Fault::Slow) => effect(&mut cloud.lock()),
            };
            sleep(Duration::from_millis(rng.u64(..most))).await;
            drop(sender.send(answer));
            if matches!(fault, Some(Fault::Late | Fault::Repeated)) {
                sleep(LONGEST_DELAY.mul_f32(0.9 * rng.f32().powi(4))).await;
                drop(effect(&mut cloud.lock()));
            }
        });
        receiver.map(|answer| answer.unwrap_or(Err(Failure::Other("the connection was lost".into())))).boxed()
    }
}

impl Objects for Connection {
    fn put(&self, key: &str, parts: Vec<Bytes>, mode: Put) -> Reply<()> {
        let (key, contents) = (key.to_owned(), Bytes::from(parts.concat()));
        self.request((mode == Put::IfAbsent).then_some(Failure::Exists), move |cloud| match cloud.objects.get(&key) {
            Some(_) if mode == Put::IfAbsent => Err(Failure::Exists),
            // A panic in a task would go unnoticed, so the object is spoiled instead, and a restore finds that.
            old => {
                let contents =
                    if old.is_some_and(|old| *old != contents) { "overwritten".into() } else { contents.clone() };
                cloud.objects.insert(key.clone(), contents);
                Ok(())
            }
        })
    }

    fn get(&self, key: &str, range: Option<Range<u64>>) -> Reply<Bytes> {
        let (key, range) = (key.to_owned(), range.unwrap_or(0..u64::MAX));
        self.request(None, move |cloud| {
            let object = cloud.objects.get(&key).ok_or(Failure::NotFound)?;
            Ok(object.slice(object.len().min(range.start as usize)..object.len().min(range.end as usize)))
        })
    }

    fn list(&self, folder: &str) -> Reply<Vec<(String, u64)>> {
        let prefix = format!("{folder}/");
        self.request(None, move |cloud| {
            let within = cloud.objects.iter().filter(|(key, _)| key.starts_with(&prefix));
            let mut listed: Vec<_> = within.map(|(key, contents)| (key.clone(), contents.len() as u64)).collect();
            cloud.rng.shuffle(&mut listed);
            Ok(listed)
        })
    }

    fn delete(&self, keys: Vec<String>) -> Reply<()> {
        self.request(None, move |cloud| {
            keys.iter().for_each(|key| drop(cloud.objects.remove(key)));
            Ok(())
        })
    }
}
