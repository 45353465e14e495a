//! An array's life cycle: its states, and every transition between them.
//!
//! ```text
//!             Launch            Register                Unregister
//! Assembling ───────> Starting ─────────> Serving ─────────────────> Unregistering
//!     ^                  │                 │   ^ Resume                    │ BeginStop
//!     │                  │ EngineStopping  │   └─────── Restarting         v
//!     │   EngineGone     v                 v                ^ Launch    Stopping
//!     └───────────── Aborting           Failing ───────> Failed            │ EndStop
//!                                              EngineGone                  v
//!                                                                       Stopped
//! ```
//!
//! Those are the usual paths; [`State::next`] has them all. A state owns the engine and the bdev
//! that it has, so neither can exist in a state that should not have it.
//!
//! This file only decides what follows what, and whoever makes a transition does its work. To add a
//! state, add its variant, its arms in `next` and its rows in the tests. The compiler then asks
//! what it holds and what it allows, in `contents` and `stage`.

use std::fmt::Debug;

use csraid_engine::Refusal;

/// `E` is a handle on an engine, and `B` on a bdev. Tests put plain values in their place.
#[derive(Clone, Debug, PartialEq)]
pub enum State<E, B> {
    /// Some of its members have been seen, or it was `declared`, which is what `bdev_csraid_create`
    /// does with `defer`. A declared array starts by itself even if `auto_assemble` is off.
    Assembling { declared: bool, error: Option<LastError> },
    /// Its engine is formatting or recovering, and it has no bdev yet.
    Starting { engine: E, declared: bool },
    /// The start has failed, and the engine is winding down.
    Aborting { engine: E, declared: bool },
    /// Its bdev is registered, and its engine serves I/O, perhaps degraded.
    Serving { engine: E, bdev: B },
    /// The engine is winding down, but the bdev stays.
    Failing { engine: E, bdev: B },
    /// The bdev fails all I/O, until enough members are back for a new engine.
    Failed { bdev: B, error: Option<LastError> },
    /// A new engine is recovering behind the bdev.
    Restarting { engine: E, bdev: B },
    /// It was deleted, and SPDK is waiting for the bdev's users to close it. Meanwhile it goes on
    /// in the inner state, where it may still serve or fail, but cannot start again.
    Unregistering(Box<Self>),
    /// Its engine is being stopped, and then its members released. Any bdev is unregistered
    /// already. `callers` counts the tasks that are stopping it, since deletes may overlap.
    Stopping { engine: Option<E>, bdev: Option<B>, error: Option<LastError>, callers: u32 },
    /// It is not listed, and starts only if an operator asks for it.
    Stopped,
}

/// Why an array that should have an engine has none.
#[derive(Clone, Debug, PartialEq)]
pub enum LastError {
    /// The module's own checks kept it from starting by itself.
    StartRefused(Refusal),
    /// Its engine failed, while starting or later.
    EngineFailed(Refusal),
}

/// Those marked "locked" are made only under the configuration lock, or at a moment when it is
/// free. So they cannot happen to an array while another task, holding the lock, prepares to start
/// it.
#[derive(Clone, Debug, PartialEq)]
pub enum Transition<E, B> {
    /// `bdev_csraid_create` with `defer` has named it. Locked.
    Declare,
    /// An automatic start was refused before any engine ran. Locked.
    Refuse(Refusal),
    /// An engine has been made for it. Locked.
    Launch(E),
    /// Its engine has started, and this bdev was registered.
    Register(B),
    /// Its engine has started, and was put behind the bdev that it already had.
    Resume,
    /// Its engine has failed, has stopped, or was told to stop.
    EngineStopping,
    /// Its engine has been torn down, with the failure that ended it, if any.
    EngineGone(Option<Refusal>),
    /// It was deleted while it had a bdev. Locked.
    Unregister,
    /// A task has begun to stop it. Locked.
    BeginStop,
    /// That task has released the members.
    EndStop,
}

/// What a state allows. Many states are alike in this.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// There is no engine, or it is winding down.
    Down,
    /// The engine queues orders until it has started.
    Starting,
    Serving,
}

impl<E: Clone + Debug, B: Clone + Debug> State<E, B> {
    /// The state of an array that has just been discovered.
    pub const NEW: Self = Self::Assembling { declared: false, error: None };

    /// The state after `transition`. An error is a bug in the caller, and describes it.
    pub fn next(self, transition: Transition<E, B>) -> Result<Self, String> {
        use State::*;
        use Transition::*;

        Ok(match (self, transition) {
            // The first start.
            (Assembling { error, .. }, Declare) => Assembling { declared: true, error },
            (Stopped, Declare) => Assembling { declared: true, error: None },
            (Assembling { declared, .. }, Refuse(why)) => {
                Assembling { declared, error: Some(LastError::StartRefused(why)) }
            }
            (Assembling { declared, .. }, Launch(engine)) => Starting { engine, declared },
            (Stopped, Launch(engine)) => Starting { engine, declared: false },
            (Starting { engine, .. }, Register(bdev)) => Serving { engine, bdev },
            (Starting { engine, declared } | Aborting { engine, declared }, EngineStopping) => {
                Aborting { engine, declared }
            }
            (Aborting { declared, .. }, EngineGone(failure)) => {
                Assembling { declared, error: failure.map(LastError::EngineFailed) }
            }

            // Failure and restart, behind a bdev that stays.
            (
                Serving { engine, bdev } | Restarting { engine, bdev } | Failing { engine, bdev },
                EngineStopping,
            ) => Failing { engine, bdev },
            (Failing { bdev, .. }, EngineGone(failure)) => {
                Failed { bdev, error: failure.map(LastError::EngineFailed) }
            }
            (Failed { bdev, .. }, Refuse(why)) => {
                Failed { bdev, error: Some(LastError::StartRefused(why)) }
            }
            (Failed { bdev, .. }, Launch(engine)) => Restarting { engine, bdev },
            (Restarting { engine, bdev }, Resume) => Serving { engine, bdev },

            // Unregistering the bdev.
            (state @ (Unregistering(_) | Stopping { bdev: Some(_), .. }), Unregister) => state,
            (state, Unregister) if state.bdev().is_some() => Unregistering(Box::new(state)),
            (Unregistering(inner), transition @ (EngineStopping | EngineGone(_))) => {
                Unregistering(Box::new(inner.next(transition)?))
            }

            // Stopping, which may begin in any state.
            (Stopping { engine, bdev, error, callers }, BeginStop) => {
                Stopping { engine, bdev, error, callers: callers + 1 }
            }
            (state, BeginStop) => Stopping {
                engine: state.engine().cloned(),
                bdev: state.bdev().cloned(),
                error: state.last_error().cloned(),
                callers: 1,
            },
            (state @ Stopping { engine: Some(_), .. }, EngineStopping) => state,
            (Stopping { engine: Some(_), bdev, callers, .. }, EngineGone(failure)) => {
                let error = failure.map(LastError::EngineFailed);
                Stopping { engine: None, bdev, error, callers }
            }
            (Stopping { engine: None, callers: 1, .. }, EndStop) => Stopped,
            (Stopping { engine: None, callers, .. }, EndStop) => {
                Stopping { engine: None, bdev: None, error: None, callers: callers - 1 }
            }

            (state, transition) => return Err(format!("{transition:?} cannot follow {state:?}")),
        })
    }

    fn contents(&self) -> (Option<&E>, Option<&B>, Option<&LastError>) {
        match self {
            Self::Assembling { error, .. } => (None, None, error.as_ref()),
            Self::Starting { engine, .. } | Self::Aborting { engine, .. } => {
                (Some(engine), None, None)
            }
            Self::Serving { engine, bdev }
            | Self::Failing { engine, bdev }
            | Self::Restarting { engine, bdev } => (Some(engine), Some(bdev), None),
            Self::Failed { bdev, error } => (None, Some(bdev), error.as_ref()),
            Self::Unregistering(inner) => inner.contents(),
            Self::Stopping { engine, bdev, error, .. } => {
                (engine.as_ref(), bdev.as_ref(), error.as_ref())
            }
            Self::Stopped => (None, None, None),
        }
    }

    fn stage(&self) -> Stage {
        match self {
            Self::Starting { .. } | Self::Restarting { .. } => Stage::Starting,
            Self::Serving { .. } => Stage::Serving,
            Self::Unregistering(inner) => inner.stage(),
            Self::Assembling { .. }
            | Self::Aborting { .. }
            | Self::Failing { .. }
            | Self::Failed { .. }
            | Self::Stopping { .. }
            | Self::Stopped => Stage::Down,
        }
    }

    /// Its engine, whatever that is doing.
    pub fn engine(&self) -> Option<&E> {
        self.contents().0
    }

    /// Its engine, unless that is winding down. Only such an engine answers orders.
    pub fn live_engine(&self) -> Option<&E> {
        self.engine().filter(|_| self.stage() != Stage::Down)
    }

    /// Its engine, if that serves I/O.
    pub fn serving_engine(&self) -> Option<&E> {
        self.engine().filter(|_| self.stage() == Stage::Serving)
    }

    pub fn bdev(&self) -> Option<&B> {
        self.contents().1
    }

    pub fn last_error(&self) -> Option<&LastError> {
        self.contents().2
    }

    /// Its engine is starting, and is to serve once it has.
    pub fn is_starting(&self) -> bool {
        self.stage() == Stage::Starting && !self.is_deleted()
    }

    /// It has an engine or a bdev, or is still releasing its members. So its name and its members
    /// are not to be taken.
    pub fn is_active(&self) -> bool {
        !matches!(self, Self::Assembling { .. } | Self::Stopped)
    }

    /// It is stopped or on its way there, and must not start by itself.
    pub fn is_deleted(&self) -> bool {
        matches!(self, Self::Unregistering(_) | Self::Stopping { .. } | Self::Stopped)
    }

    /// It was declared, or has a bdev that hosts may be waiting on. So it should run even if
    /// `auto_assemble` is off.
    pub fn is_requested(&self) -> bool {
        match self {
            Self::Assembling { declared, .. }
            | Self::Starting { declared, .. }
            | Self::Aborting { declared, .. } => *declared,
            state => state.bdev().is_some() && !state.is_deleted(),
        }
    }
}

#[cfg(test)]
mod tests;
