//! One array in a simulated world: its drives, its engine, its hosts and its operator.
//!
//! [`World`] holds the parts, and `api` lists its methods.
//!
//! | module | job |
//! | --- | --- |
//! | `scene`, `drive` | what outlasts a crash |
//! | `process`, `devices` | what does not: the running engine |
//! | `scheduler` | what happens next |
//! | `driver`, `transfer` | member commands, from the engine to a drive and back |
//! | `host`, `buffer`, `sectors`, `workload` | host requests |
//! | `lifecycle`, `operator`, `heal` | starts, stops and orders |
//! | `migration` | reshapes and imports |
//! | `reservations` | hosts' reservations: changing them, and checking what a start finds |
//! | `names` | the same for the array's name |
//! | `faults` | what goes wrong with a drive |
//! | `shortage` | drives that run out of space |
//! | `timing` | slow drives, and a wall clock that steps |

mod api;
mod buffer;
mod devices;
mod drive;
mod driver;
mod faults;
mod heal;
mod host;
pub(crate) mod lifecycle;
mod migration;
mod names;
mod operator;
mod process;
mod reservations;
mod scene;
mod scheduler;
mod sectors;
mod shortage;
mod timing;
mod transfer;
mod workload;

use std::sync::Arc;

use csraid_engine::{Micros, Op, Refusal};
use fastrand::Rng;

pub use drive::{Drive, Link, Speed};
pub(crate) use migration::Reshaping;
pub use migration::Volume;
pub use process::Phase;
pub(crate) use scene::Activity;
pub use scene::Scene;
pub use shortage::Shortage;
pub use transfer::Hazards;

use crate::check::layout::Region;
use crate::media::RecycledMemory;
use crate::report::Checked;

/// What became of an order or a start, if no promise was broken on the way.
pub type Outcome = Checked<Result<(), Refusal>>;

/// What is forgiven, beyond what the fault budget excuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leniency {
    None,
    /// Anything may be refused or fail.
    Errors,
    /// Wrong data too, as after forged metadata or a forced start.
    Anything,
}

pub struct World {
    pub scene: Scene,
    pub rng: Rng,
    pub hazards: Hazards,
    pub memory: Arc<RecycledMemory>,
    /// Commands are carried out in order, with no random scheduling, which is much faster.
    pub in_order: bool,
    #[deprecated = "renamed to `in_order`"]
    pub hurried: bool,
    pub leniency: Leniency,
    /// The cores that a start is given. `None` is a number of the simulator's choice each time.
    pub cores: Option<u32>,
    /// The crash points so far, if they are wanted.
    pub recording: Option<Vec<Scene>>,
    /// For each (drive, op), the next such command fails.
    pub failing: Vec<(usize, Op)>,
    /// Every write to this (drive, region) fails.
    pub refusing: Option<(usize, Region)>,
    /// The drives are thin, and their pool is running out.
    pub shortage: Option<Shortage>,
    /// For each (drive, block), the next write is acknowledged and dropped.
    pub losing: Vec<(usize, u64)>,
    /// Writes to this region, on any drive, wait until this is changed.
    pub stalling: Option<Region>,
    /// The next read by any lane takes this much longer.
    pub hanging_read: Option<Micros>,
    /// For each (drive, n): after n more flushes, its link is made again just before the next.
    pub reconnecting: Vec<(usize, u32)>,
    /// Hosts' memory comes in vectors of this length, and not of a random one.
    pub vector_bytes: Option<usize>,
    /// The source of an import fails every command.
    pub is_source_out: bool,
    /// What the engine has logged.
    pub log: Vec<String>,
    /// `None` while the engine is not running.
    process: Option<process::Process>,
    scheduler: scheduler::Scheduler,
    hosts: host::Hosts,
    /// Once the status has had a reason to change, it is checked whenever the control has worked.
    polls_status: bool,
}
