//! A lock for tasks of one thread, which they get in the order that they asked.

use std::cell::RefCell;
use std::collections::VecDeque;

use spdk::task::oneshot;

/// `None` while it is free, and else those who wait.
#[derive(Default)]
pub struct Turns(RefCell<Option<VecDeque<oneshot::Sender<()>>>>);

pub struct Turn<'a>(&'a Turns);

impl Turns {
    /// The caller must not stop waiting.
    pub async fn take(&self) -> Turn<'_> {
        let (sender, granted) = oneshot::channel();
        match &mut *self.0.borrow_mut() {
            Some(waiting) => waiting.push_back(sender),
            free => {
                *free = Some(VecDeque::new());
                return Turn(self);
            }
        }
        // Dropping the sender is the signal.
        _ = granted.await;
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let state = &mut *self.0.0.borrow_mut();
        if state.as_mut().and_then(VecDeque::pop_front).is_none() {
            *state = None;
        }
    }
}
