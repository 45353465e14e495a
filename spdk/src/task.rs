//! Futures on SPDK threads, for management work. All of it allocates, so it is not for every I/O.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::mem::ManuallyDrop;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

pub use futures_channel::oneshot;

use crate::poller::Poller;
use crate::thread::Thread;

type Boxed = Pin<Box<dyn Future<Output = ()>>>;

struct Task {
    thread: Thread,
    /// Dropped on completion. One that never completes is leaked, not dropped on a waker's thread.
    future: ManuallyDrop<RefCell<Option<Boxed>>>,
}

// SAFETY: the future is touched only by messages that run on `thread`.
unsafe impl Send for Task {}
// SAFETY: as for `Send`.
unsafe impl Sync for Task {}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.thread.send(move || {
            let waker = Waker::from(self.clone());
            let mut future = self.future.borrow_mut();
            let mut context = Context::from_waker(&waker);
            if future.as_mut().is_some_and(|future| future.as_mut().poll(&mut context).is_ready()) {
                *future = None;
            }
        });
    }
}

/// Runs `future` on this thread, starting after the caller has returned to the reactor.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    let future = ManuallyDrop::new(RefCell::new(Some(Box::pin(future) as Boxed)));
    Arc::new(Task { thread: Thread::current(), future }).wake();
}

pub async fn sleep(time: Duration) {
    let (sender, receiver) = oneshot::channel();
    let sender = Cell::new(Some(sender));
    let _timer = Poller::new(c"sleep", time, move || sender.take().is_some());
    // Dropping the sender is the signal.
    let _: Result<(), _> = receiver.await;
}

/// Waits for a condition by polling it. It does not yield if the condition already holds.
pub async fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        sleep(Duration::from_micros(500)).await;
    }
}

/// The future's output, or `None` if `time` passes first.
pub async fn within<T>(time: Duration, future: impl Future<Output = T>) -> Option<T> {
    let (mut future, mut timer) = (pin!(future), pin!(sleep(time)));
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => timer.as_mut().poll(context).map(|()| None),
    })
    .await
}

/// Runs the futures side by side, each to its end, and returns their outputs in order. All are
/// polled at each wake, so it is for dozens and not thousands.
pub async fn all<F: Future>(futures: impl IntoIterator<Item = F>) -> Vec<F::Output> {
    let mut all: Vec<_> = futures.into_iter().map(|it| (Box::pin(it), Poll::Pending)).collect();
    poll_fn(|context| {
        for (future, output) in all.iter_mut().filter(|it| it.1.is_pending()) {
            *output = future.as_mut().poll(context);
        }
        if all.iter().all(|it| it.1.is_ready()) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    let ready = |(_, output)| if let Poll::Ready(output) = output { Some(output) } else { None };
    all.into_iter().filter_map(ready).collect()
}
