//! Letting other tasks run in the middle of long work.

use std::time::Duration;

const MAX_PAUSE: Duration = Duration::from_millis(100);

/// Use this in place of tokio's. That one leaves the task in a list which only its own thread can see, and that thread
/// may go on to do a sync in place. If the disk then hangs, the timer here lets another thread take the task.
pub async fn yield_now() {
    drop(tokio::time::timeout(MAX_PAUSE, tokio::task::yield_now()).await);
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::{Arc, mpsc};
    use std::task::{Context, Wake, Waker};

    use super::*;

    struct Signal(mpsc::Sender<()>);

    impl Wake for Signal {
        fn wake(self: Arc<Self>) {
            self.0.send(()).unwrap_or_default();
        }
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn a_task_that_has_yielded_is_woken_although_its_thread_blocks() {
        let blocked = tokio::spawn(async {
            let ((signal, woken), mut yielded) = (mpsc::channel(), pin!(yield_now()));
            let waker = Waker::from(Arc::new(Signal(signal)));
            assert!(yielded.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            woken.recv_timeout(Duration::from_secs(60))
        });
        // The main thread of a server wakes the other workers in the same way.
        while !blocked.is_finished() {
            tokio::spawn(async {});
            std::thread::sleep(Duration::from_millis(5));
        }
        blocked.await.unwrap().unwrap();
    }
}
