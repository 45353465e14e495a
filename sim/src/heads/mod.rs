//! Two heads on the same members, each with a clock and a network of its own.
//!
//! The members here keep all that lands on them, since [`World`](crate::World) covers power cuts.
//! What goes wrong is time: heads pause, links are cut, commands are late and clocks drift.
//!
//! | module | job |
//! | --- | --- |
//! | `node` | a member, with NVMe reservations as SPDK's target has them |
//! | `network` | commands on their way to a node and back |
//! | `head`, `engine` | a process, which starts the array whenever it may; one such start |
//! | `referee` | what must hold between the heads |
//! | `episodes` | the histories |

mod engine;
pub(crate) mod episodes;
mod head;
mod network;
mod node;
mod referee;

use csraid_engine::{Checksum, Format, Headroom, JournalMode, Level, Micros, Spec};
use fastrand::Rng;

use self::head::Head;
use self::network::Network;
use self::node::Node;
use self::referee::Referee;
use crate::report::{Checked, require};

const SECOND: Micros = 1_000_000;
/// The clock moves this far in a step in which something happens, and at most this far otherwise.
const BUSY_STEP: Micros = 20;
const IDLE_STEP: Micros = 20_000;

/// All that the heads share.
struct Site {
    now: Micros,
    rng: Rng,
    spec: Spec,
    format: Format,
    nodes: Vec<Node>,
    network: Network,
    referee: Referee,
}

struct Cluster {
    site: Site,
    heads: [Head; 2],
}

/// Those of version 2 have room for any reshape.
fn any_format(rng: &mut Rng, level: Level) -> Format {
    if rng.u32(..5) == 0 {
        return Format::of_version(1);
    }
    Format {
        headroom: Headroom::from_percent(20.0).expect("that is allowed"),
        small_sectors: rng.u32(..3) == 0,
        checksum: any_checksum(rng),
        inline_checksums: level == Level::Single && rng.u32(..3) == 0,
        ..Format::default()
    }
}

fn any_checksum(rng: &mut Rng) -> Checksum {
    [Checksum::Crc32c, Checksum::Crc32c, Checksum::Xxh3, Checksum::Sha256][rng.usize(..4)]
}

impl Cluster {
    fn new(mut rng: Rng, (level, journal): (Level, JournalMode)) -> Self {
        let members = (level.members().start() + rng.usize(..2)).min(*level.members().end());
        let lanes = rng.u32(1..=2);
        let (name, one_device, shape) = ("tank".into(), false, None);
        let spec = Spec { name, level, strip_size_kb: 8, journal, lanes, one_device, shape };
        let format = any_format(&mut Rng::with_seed(!rng.get_seed()), level);
        // No node has reservations, or all do, or some.
        let share = [0, 0, 4, 4, 2][rng.usize(..5)];
        let nodes = (0..members).map(|_| Node::new(rng.u32(..4) < share)).collect();
        // One clock may be a quarter slower than the other.
        let mut rates = [[1000, 1000], [870, 1150], [870, 1150]][rng.usize(..3)];
        rng.shuffle(&mut rates);
        let are_on_one_machine = rates[0] == rates[1] && rng.bool();
        let boots = [1, if are_on_one_machine { 1 } else { 2 }];
        let running = Default::default();
        let heads =
            [0, 1].map(|side| Head::new(side, boots[side], rates[side], &running, &mut rng));
        let (network, referee) = (Network::new(members), Referee::default());
        Self { site: Site { now: SECOND, rng, spec, format, nodes, network, referee }, heads }
    }

    fn step(&mut self) -> Checked {
        let site = &mut self.site;
        let mut worked = network::advance(site)?;
        for head in &mut self.heads {
            worked |= head.step(site)?;
        }
        let next = site.network.next_due(site.now).map_or(IDLE_STEP, |due| due - site.now);
        site.now += if worked { BUSY_STEP } else { next.min(IDLE_STEP) };
        Ok(())
    }

    fn run_for(&mut self, time: Micros) -> Checked {
        let end = self.site.now + time;
        while self.site.now < end {
            self.step()?;
        }
        Ok(())
    }

    /// It gives up quietly if a late write has spoiled the array.
    fn run_until(&mut self, what: &str, time: Micros, done: impl Fn(&Self) -> bool) -> Checked {
        let end = self.site.now + time;
        while !done(self) && !self.site.referee.is_spoiled {
            let status = || self.heads[self.active()].serving().map(|it| it.control.status());
            require!(
                self.site.now < end,
                Stuck,
                "waited {} s for {what}: {:?}",
                time / SECOND,
                status()
            );
            self.step()?;
        }
        Ok(())
    }

    /// The head that serves, or did so last.
    fn active(&self) -> usize {
        usize::from(self.heads[1].last_tenure > self.heads[0].last_tenure)
    }
}
