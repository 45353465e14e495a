//! A process that wants the array. Like the module, it watches the members and starts when it may.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use csraid_engine::{
    Assembly, Candidate, Contents, Control, DeviceId, Environment, HeapMemory, Machine, Micros,
    Options, Tenancy, Uuid, Watch, survey,
};
use fastrand::Rng;

use super::engine::{self, Engine, GUARD};
use super::network::{Message, Stage};
use super::{SECOND, Site, node};
use crate::report::{Checked, Count, count, trace};

const WATCH_PERIOD: Micros = 250_000;

/// The ids of the processes that exist.
type Running = Arc<Mutex<BTreeSet<u64>>>;

struct Process {
    head: csraid_engine::Head,
    now: AtomicU64,
    running: Running,
}

impl Machine for Process {
    fn head(&self) -> &csraid_engine::Head {
        &self.head
    }

    fn now(&self) -> Micros {
        self.now.load(Relaxed)
    }

    fn is_running(&self, other: &csraid_engine::Head) -> Option<bool> {
        let running = self.running.lock().expect("no holder panics");
        (other.boot == self.head.boot).then(|| running.contains(&other.id))
    }
}

pub struct Head {
    side: usize,
    process: Arc<Process>,
    /// Its clock's speed in thousandths, and what that showed at the beginning.
    rate: u64,
    origin: Micros,
    /// The time for which its machine has slept. The clock that polls go by leaves that out.
    slept: Micros,
    paused_until: Micros,
    /// It is to pause for this long, at some point in its work.
    pub pause: Option<Micros>,
    pub engine: Option<Engine>,
    watch: Watch,
    /// What it has read, and is about to start from.
    found: Option<Vec<Candidate>>,
    /// When it next reads the members, or starts, or offers its engine one.
    pub due: Micros,
    /// The most time between reading the members and starting.
    pub hesitation: Micros,
    /// Its next start takes the array over, and whether the holder may be unable to notice.
    pub take_over: Option<bool>,
    /// The mean time between its hosts' requests. Zero for none.
    pub request_gap: Micros,
    next_request: Micros,
    pub last_tenure: usize,
}

impl Head {
    pub fn new(side: usize, boot: u128, rate: u64, running: &Running, rng: &mut Rng) -> Self {
        let (id, host) = (rng.u64(..), format!("head{side}"));
        running.lock().expect("no holder panics").insert(id);
        let head = csraid_engine::Head { id, host, boot, ..Default::default() };
        Self {
            side,
            process: Arc::new(Process { head, now: AtomicU64::new(0), running: running.clone() }),
            rate,
            origin: rng.u64(1 << 40..1 << 50),
            slept: 0,
            paused_until: 0,
            pause: None,
            engine: None,
            watch: Watch::default(),
            found: None,
            due: 0,
            hesitation: 1000,
            take_over: None,
            request_gap: SECOND / 4,
            next_request: 0,
            last_tenure: 0,
        }
    }

    pub fn id(&self) -> u64 {
        self.process.head.id
    }

    pub fn serving(&self) -> Option<&Engine> {
        self.engine.as_ref().filter(|engine| engine.is_serving())
    }

    pub fn is_paused(&self, now: Micros) -> bool {
        self.paused_until > now
    }

    /// Kills the process. Another takes its place at `due`, and some of its commands go on.
    pub fn replace(&mut self, site: &mut Site, due: Micros) {
        trace!("== {} head{} is killed", site.now, self.side);
        let (id, Process { head, running, .. }) = (self.id(), &*self.process);
        running.lock().expect("no holder panics").remove(&id);
        let keeps_sending = site.rng.bool();
        let is_unsent = |it: &Message| matches!(it.stage, Stage::Sent);
        site.network.messages.retain(|it| it.host != id || keeps_sending || !is_unsent(it));
        let next = Self::new(self.side, head.boot, self.rate, running, &mut site.rng);
        *self = Self { due, origin: self.origin, last_tenure: self.last_tenure, ..next };
    }

    pub fn step(&mut self, site: &mut Site) -> Checked<bool> {
        if self.is_paused(site.now) {
            return Ok(false);
        }
        let now = self.origin + site.now * self.rate / 1000;
        self.process.now.store(now, Relaxed);
        let Some(engine) = &mut self.engine else {
            if site.now >= self.due {
                self.try_to_start(site);
            }
            self.maybe_pause(site, false);
            return Ok(self.engine.is_some());
        };
        if engine.is_serving() && site.now >= self.next_request && self.request_gap != 0 {
            self.next_request = site.now + site.rng.u64(..2 * self.request_gap);
            for _ in 0..site.rng.u32(1..4) {
                let (block, is_write) = (site.rng.usize(..), site.rng.bool());
                engine.submit(site, block, is_write);
            }
        }
        if engine.is_serving() && site.now >= self.due {
            self.due = site.now + 2 * SECOND;
            engine.add_a_member(site);
        }
        let (mut actions, mut worked) = (engine.actions(), false);
        site.rng.shuffle(&mut actions);
        for action in actions {
            let engine = self.engine.as_mut().expect("it is dropped below");
            let acted = engine.act(site, action, now - self.slept)?;
            self.last_tenure = site.referee.tenure(engine.id).unwrap_or(self.last_tenure);
            worked |= acted;
            if self.maybe_pause(site, acted) {
                return Ok(true);
            }
        }
        if self.engine.take_if(|engine| engine.is_over()).is_some() {
            (self.watch, self.due) = (Watch::default(), site.now + WATCH_PERIOD);
        }
        Ok(worked)
    }

    fn maybe_pause(&mut self, site: &mut Site, is_busy: bool) -> bool {
        let Some(time) =
            self.pause.take_if(|_| site.rng.u32(..if is_busy { 16 } else { 400 }) == 0)
        else {
            return false;
        };
        self.pause_now(site, time);
        true
    }

    pub fn pause_now(&mut self, site: &mut Site, time: Micros) {
        trace!("== {} head{} pauses for {time}", site.now, self.side);
        count(Count::Paused);
        self.paused_until = self.paused_until.max(site.now + time);
        // Hosts' requests pile up meanwhile.
        self.next_request = 0;
        if site.rng.bool() && self.paused_until == site.now + time && self.slept == 0 {
            self.slept = time * self.rate / 1000;
        }
    }

    fn try_to_start(&mut self, site: &mut Site) {
        self.due = site.now + WATCH_PERIOD;
        let Some(found) = self.found.take() else {
            let reached =
                (0..site.nodes.len()).filter(|&it| site.network.is_up(self.side, it, site.now));
            let found: Vec<_> = reached.map(|node| engine::candidate(site, node, node)).collect();
            self.watch.observe(&found, self.process.now());
            if self.plan(site, &found).is_some() {
                (self.found, self.due) = (Some(found), site.now + site.rng.u64(..self.hesitation));
            }
            return;
        };
        let Some((uuid, used)) = self.plan(site, &found) else { return };
        let environment = Environment { memory: Arc::new(HeapMemory), entropy: site.rng.u128(..) };
        let options = Options { checksum_cache_blocks: 32, ..Options::default() };
        trace!("== {} head{} starts on {used:?}", site.now, self.side);
        let mut control = match uuid {
            Some(uuid) => Control::open(uuid, &found, &Assembly::default(), &options, &environment),
            None => {
                Control::create_as(&site.spec, &found, false, &options, &environment, site.format)
            }
        }
        .expect("the plan allows it");
        let (machine, watch) = (self.process.clone(), self.watch.clone());
        let tenancy = Tenancy { machine, candidates: &found, watch, asked: false };
        control.hold(tenancy).expect("it has room for a lease");
        let mut engine = Engine::new(site, self.side, self.id(), control, &used);
        engine.epochs =
            found.iter().map(|it| (it.id.0.into(), node::epoch(&it.contents))).collect();
        if let Some(is_abrupt) = self.take_over.take() {
            count(Count::TakeOvers);
            engine.control.take_over();
            engine.is_abrupt = is_abrupt;
        }
        self.engine = Some(engine);
    }

    /// The array to start, or none to create one, and the devices to use.
    fn plan(&self, site: &Site, found: &[Candidate]) -> Option<(Option<Uuid>, Vec<DeviceId>)> {
        let label = found.iter().find_map(|device| match &device.contents {
            Contents::Member(label) => Some(label),
            _ => None,
        });
        let Some(uuid) = label.map(|label| label.array_uuid()) else {
            let all = found.iter().map(|device| device.id).collect();
            let is_blank = |it: &Candidate| matches!(it.contents, Contents::Blank);
            return (found.len() == site.nodes.len() && found.iter().all(is_blank))
                .then_some((None, all));
        };
        let used = survey(uuid, found, &Assembly::default()).filter(|it| it.verdict.is_ok())?.used;
        let members: Vec<_> = used.iter().map(|id| (format!("n{}", id.0), GUARD)).collect();
        let may_start =
            self.take_over.is_some() || self.watch.holder(&*self.process, &members).is_none();
        may_start.then_some((Some(uuid), used))
    }
}
