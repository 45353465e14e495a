//! The orders that the control has been given, and how one can end.

use std::cell::RefCell;
use std::collections::VecDeque;

use crate::array::ArrayFailed;
use crate::runtime::{Scheduler, Signal};
use crate::{Order, Refusal, RefusalKind};

/// Why an order was not carried out.
pub enum OrderError {
    Refused(Refusal),
    ArrayFailed,
}

impl From<Refusal> for OrderError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<ArrayFailed> for OrderError {
    fn from(_: ArrayFailed) -> Self {
        Self::ArrayFailed
    }
}

pub type OrderResult = Result<(), OrderError>;

pub fn refuse<T, E: From<Refusal>>(kind: RefusalKind, message: String) -> Result<T, E> {
    Err(Refusal::new(kind, message).into())
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(u64, Order)>,
    /// The ticket of the order being carried out.
    current: Option<u64>,
    stop_requested: bool,
}

pub struct OrderQueue {
    state: RefCell<State>,
    arrived: Signal,
}

impl OrderQueue {
    pub fn new(scheduler: &Scheduler) -> Self {
        Self { state: RefCell::default(), arrived: scheduler.signal() }
    }

    pub fn push(&self, ticket: u64, order: Order) {
        self.state.borrow_mut().waiting.push_back((ticket, order));
        self.arrived.notify();
    }

    pub fn request_stop(&self) {
        self.state.borrow_mut().stop_requested = true;
        self.arrived.notify();
    }

    pub fn is_stop_requested(&self) -> bool {
        self.arrived.watch();
        self.state.borrow().stop_requested
    }

    pub fn has_waiting(&self) -> bool {
        self.arrived.watch();
        !self.state.borrow().waiting.is_empty()
    }

    /// The oldest order. It counts as unanswered until `end`.
    pub fn begin(&self) -> Option<Order> {
        let state = &mut *self.state.borrow_mut();
        let (ticket, order) = state.waiting.pop_front()?;
        state.current = Some(ticket);
        Some(order)
    }

    /// Returns the ticket of the order that was begun, for the caller to answer.
    pub fn end(&self) -> u64 {
        self.state.borrow_mut().current.take().expect("an order was begun")
    }

    /// The tickets of all that is left, oldest first.
    pub fn take_unanswered(&self) -> Vec<u64> {
        let state = &mut *self.state.borrow_mut();
        state.current.take().into_iter().chain(state.waiting.drain(..).map(|it| it.0)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{holds, woken};

    #[test]
    fn every_ticket_comes_out_once_even_if_its_order_is_cut_short() {
        let scheduler = Scheduler::default();
        let orders = OrderQueue::new(&scheduler);
        assert!(!holds(&scheduler, 0, || orders.has_waiting()));
        (1..=3).for_each(|ticket| orders.push(ticket, Order::Grow));
        assert_eq!(woken(&scheduler), [0]);
        orders.begin();
        assert_eq!(orders.end(), 1);
        orders.begin();
        assert_eq!(orders.take_unanswered(), [2, 3]);
        assert_eq!(orders.take_unanswered(), [0; 0]);
    }
}
