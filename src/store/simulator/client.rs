//! A client with streams of its own, which holds the disk store to what the memory store does.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use super::history::History;
use super::observation::Observation;
use super::operation::{Operation, names};
use super::process::Process;
use crate::protocol::{Name, View};
use crate::store::{Error, Store};

pub struct Server {
    pub store: Arc<Store>,
    pub process: Process,
    /// Whether the disk has been full during this run.
    pub was_full: bool,
    /// Whether the bucket has had faults during this run.
    pub had_bucket_faults: bool,
}

impl Server {
    /// Checks that a fault explains an error, and says whether it is a clean refusal, after which nothing has changed.
    fn check_explained(&self, error: &Error) -> bool {
        let lacks_space = matches!(error, Error::Full(_) | Error::Overloaded);
        let is_refusal = matches!(error, Error::ObjectStore(_) | Error::Overloaded);
        let is_bucket_fault = self.had_bucket_faults && (is_refusal || matches!(error, Error::Unconfirmed { .. }));
        assert!(
            self.process.has_faulted() || (lacks_space && self.was_full) || is_bucket_fault,
            "no fault explains: {error}"
        );
        lacks_space || is_refusal
    }
}

pub struct Client {
    number: usize,
    rng: Rng,
    mirror: Arc<Store>,
    /// An operation that got no answer, and whether a reader has seen its effect.
    in_doubt: Option<(Operation, bool)>,
    /// Kept if the store can lose changes that it has acknowledged.
    pub history: Option<History>,
    pub acknowledged: u32,
}

impl Client {
    pub fn new(number: usize, rng: Rng, mirror: Arc<Store>) -> Self {
        Self { number, rng, mirror, in_doubt: None, history: None, acknowledged: 0 }
    }

    pub async fn work(&mut self, server: &Server, operations: u32) {
        for _ in 0..operations {
            if self.in_doubt.is_some() || server.process.has_crashed() {
                return;
            }
            let operation = Operation::random(&mut self.rng, self.number, &self.mirror).await;
            self.perform(server, operation).await;
        }
    }

    pub async fn delete_all(&mut self, server: &Server) {
        for name in names(self.number) {
            self.perform(server, Operation::delete(name)).await;
        }
    }

    async fn perform(&mut self, server: &Server, operation: Operation) {
        let pause = Duration::from_millis(self.rng.u64(..4));
        let glimpse = async {
            sleep(pause).await;
            extent(&server.store, &operation.name).await
        };
        let (answer, glimpsed) = tokio::join!(biased; operation.run(&server.store), glimpse);
        match answer {
            Ok(answer) => {
                assert_eq!(answer, operation.run(&self.mirror).await.unwrap(), "{}", operation.name);
                self.acknowledged += 1;
                self.note_done(server, operation).await;
            }
            Err(error) if server.check_explained(&error) => {}
            Err(_) => {
                let was_seen = glimpsed.is_ok() && glimpsed != extent(&self.mirror, &operation.name).await;
                self.in_doubt = Some((operation, was_seen));
            }
        }
    }

    async fn note_done(&mut self, server: &Server, operation: Operation) {
        let Some(mut history) = self.history.take() else { return };
        history.add(operation.clone());
        history.add_restorable(self.observations(&self.mirror).await.unwrap());
        drop(history.note_tail(&server.store, &operation.name).await);
        self.history = Some(history);
    }

    /// From now on, no restore may go back to before the present state.
    pub async fn note_uploaded(&mut self) {
        let Some(mut history) = self.history.take() else { return };
        history.restorable.clear();
        history.add_restorable(self.observations(&self.mirror).await.unwrap());
        self.history = Some(history);
    }

    /// A restore must have gone back to a state that the streams have had together. Returns how many operations it lost.
    pub async fn follow_restore(&mut self, server: &Server) -> usize {
        let found = self.observations(&server.store).await.unwrap();
        if let Some((operation, _)) = self.in_doubt.take() {
            operation.run(&self.mirror).await.unwrap();
            let (observations, history) =
                (self.observations(&self.mirror).await.unwrap(), self.history.as_mut().unwrap());
            history.add(operation);
            history.add_restorable(observations);
        }
        let history = self.history.as_mut().unwrap();
        let matches = |expected: &[_]| found.iter().zip(expected).all(|(found, expected)| agree([found, expected]));
        let restored = history.restorable.iter().rfind(|(_, expected)| matches(expected));
        let (count, done) =
            (restored.expect("the restored streams have never been so").0, history.restorable.last().unwrap().0);
        self.mirror.tasks.lock().abort_all();
        self.mirror = history.go_back_to(count).await;
        done - count
    }

    /// Compares every stream. An operation in doubt must have happened whole or not at all.
    pub async fn compare(&mut self, server: &Server) {
        let found = match self.observations(&server.store).await {
            Ok(found) => found,
            Err(error) => {
                server.check_explained(&error);
                return;
            }
        };
        let mut differing = self.first_difference(&found).await;
        if let Some((operation, was_seen)) = self.in_doubt.take()
            && (was_seen || differing.is_some())
        {
            operation.run(&self.mirror).await.unwrap();
            self.note_done(server, operation).await;
            differing = self.first_difference(&found).await;
        }
        assert!(differing.is_none(), "the stores differ in {differing:?}");
    }

    /// Once both sweepers have caught up, even retention has done the same in both.
    pub async fn compare_starts(&self, server: &Server) {
        let listed = async |store: &Arc<Store>| {
            let page = store.list(&format!("{}/", self.number)).next_page().await.unwrap().unwrap();
            page.into_iter().map(|stream| (stream.name, stream.view.tail)).collect::<Vec<_>>()
        };
        assert_eq!(listed(&server.store).await, listed(&self.mirror).await);
        for name in names(self.number) {
            let earliest = async |store: &Arc<Store>| {
                let (view, extras) = store.open(&name).await.ok()?.view_with_extras();
                // Retention waits for compaction, which each store has last done at a moment of its own.
                Some(extras.compaction.is_none().then_some(view.earliest))
            };
            assert_eq!(earliest(&server.store).await, earliest(&self.mirror).await, "{name}");
        }
    }

    pub fn is_sure(&self) -> bool {
        self.in_doubt.is_none()
    }

    async fn observations(&self, store: &Arc<Store>) -> Result<Vec<Option<Observation>>, Error> {
        let mut observations = Vec::new();
        for name in names(self.number) {
            observations.push(Observation::take(store, &name).await?);
        }
        Ok(observations)
    }

    async fn first_difference(&self, found: &[Option<Observation>]) -> Option<(Name, [Option<View>; 2])> {
        let expected = self.observations(&self.mirror).await.unwrap();
        let pairs = found.iter().zip(&expected).map(<[_; 2]>::from);
        let (name, pair) = names(self.number).zip(pairs).find(|(_, pair)| !agree(*pair))?;
        Some((name, pair.map(|observation| observation.as_ref().map(|observation| observation.state.view))))
    }
}

fn agree(pair: [&Option<Observation>; 2]) -> bool {
    match pair {
        [Some(found), Some(expected)] => found.agrees_with(expected),
        [found, expected] => found == expected,
    }
}

/// What a reader sees of a stream: its tail and whether it is closed, if it exists.
async fn extent(store: &Arc<Store>, name: &Name) -> Result<Option<(u64, bool)>, Error> {
    match store.open(name).await.and_then(|reader| Ok(reader.view().live()?)) {
        Ok(view) => Ok(Some((view.tail, view.closed))),
        Err(Error::Refused(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
