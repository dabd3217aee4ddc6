//! Running heavy work away from the async workers, on no more threads than there are cores.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::error::Error;

#[derive(Clone)]
pub struct Cores(Arc<Semaphore>);

impl Default for Cores {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from))))
    }
}

impl Cores {
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Error> {
        let core = self.0.clone().acquire_owned().await;
        tokio::task::spawn_blocking(move || (work(), core).0).await.map_err(|failure| {
            if failure.is_panic() {
                Error::Internal("a computation failed, and changed nothing")
            } else {
                Error::Stopping
            }
        })
    }
}
