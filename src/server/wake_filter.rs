//! Timers and signals that share a task with a connection, and cost it nothing until they fire.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

struct WakeFlag {
    was_woken: AtomicBool,
    task: Waker,
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.was_woken.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

/// Polls `future` only when it has asked for that itself, and not whenever its task is woken. It must stay in the task
/// that first polls it.
pub fn poll_when_woken<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = F::Output> + Unpin {
    let mut flag = None;
    poll_fn(move |context| {
        let flag = flag.get_or_insert_with(|| {
            Arc::new(WakeFlag { was_woken: AtomicBool::new(true), task: context.waker().clone() })
        });
        if !(flag.was_woken.load(Ordering::Relaxed) && flag.was_woken.swap(false, Ordering::Acquire)) {
            return Poll::Pending;
        }
        future.as_mut().poll(&mut Context::from_waker(&flag.clone().into()))
    })
}
