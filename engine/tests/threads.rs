//! The engine on real threads: one for the control, one for each lane and one for each port.
//!
//! `make test-sanitizer` runs this under AddressSanitizer too. For that, each vector of a host's
//! memory is an allocation of its own, of the exact size, and is freed as soon as its request ends.
//!
//! `CSRAID_SEED` chooses the requests and faults. It cannot repeat the threads' timing.

mod kit;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use csraid_engine::{
    Array, ArrayState, Assembly, Control, DeviceId, Environment, Event, HeapMemory, JournalMode,
    Lane, Level, Options, Order, Role, Shape, Spec, Status,
};
use fastrand::Rng;

use self::kit::disks::Disks;
use self::kit::driver::{Driver, World};
use self::kit::host::{BLOCKS, Expected, Host};

const LANES: usize = 2;
const PORTS: usize = 2;
/// Requests that finish between one of the operator's steps and the next.
const REQUESTS: u64 = 150;

/// The thread that drives the control, and does things to the array.
struct Operator<'a> {
    control: Control,
    driver: Driver<'a>,
    events: Vec<Event>,
}

impl Operator<'_> {
    fn until(&mut self, done: impl Fn(&Self) -> bool) {
        while !done(self) {
            self.driver.turn(&mut self.control);
            while let Some(event) = self.control.next_event() {
                if let Event::Failed(refusal) | Event::Answer { result: Err(refusal), .. } = event {
                    panic!("{refusal}");
                }
                self.events.push(event);
            }
        }
    }

    fn until_event(&mut self, event: Event) {
        self.until(|it| it.events.contains(&event));
    }

    fn let_hosts_work(&mut self, requests: u64) {
        let finished = &self.driver.world.finished;
        let target = finished.load(SeqCst) + requests;
        self.until(|_| finished.load(SeqCst) >= target);
    }

    /// Spoils blocks of one member until the array has repaired some.
    fn rot(&mut self, device: DeviceId) {
        let repaired = |status: Status| -> u64 {
            status.base_bdevs_list.iter().map(|member| member.counts.repaired_blocks).sum()
        };
        for _ in 0..1000 {
            let places = self.control.array().locate(self.driver.random.u64(..BLOCKS));
            for (_, offset) in places.into_iter().filter(|&(slot, _)| slot == u32::from(device.0)) {
                self.driver.world.disks.spoil(device, offset);
            }
            self.let_hosts_work(1);
            if repaired(self.control.status()) >= 10 {
                return;
            }
        }
        panic!("too few bad blocks were repaired");
    }

    fn pull(&mut self, device: DeviceId) {
        self.driver.world.disks.pull(device);
        self.let_hosts_work(2);
        self.control.removed(device);
        self.until_event(Event::Released(device));
        self.let_hosts_work(REQUESTS);
    }

    fn rebuild_on(&mut self, device: DeviceId) {
        let device = self.driver.world.disks.candidate(device);
        self.control.order(1, Order::Add { device, role: Role::Auto, force: false });
        self.until_event(Event::Answer { ticket: 1, result: Ok(()) });
        self.until(|it| it.control.status().state == ArrayState::Online);
    }
}

/// Starts the array, and runs `host` on each port's thread and `operate` on this one. Then stops
/// the array, whatever the hosts are doing.
fn run(
    control: Control,
    disks: &Disks,
    random: &mut Rng,
    host: impl Fn(&Arc<Array>, Driver<'_>) + Sync,
    operate: impl FnOnce(&mut Operator<'_>),
) {
    let (array, world) = (&control.array().clone(), &World::new(disks));
    assert_eq!(array.lanes(), LANES);
    thread::scope(|scope| {
        let driver = world.driver(random.fork());
        let mut operator = Operator { control, driver, events: Vec::new() };
        for number in 0..LANES {
            let mut driver = world.driver(random.fork());
            scope.spawn(move || {
                let mut lane = Lane::new(array, number);
                while !world.stopped.load(SeqCst) {
                    driver.turn(&mut lane);
                }
                assert!(driver.is_idle(), "a lane has commands out after the stop");
            });
        }
        operator.until_event(Event::Started);
        for _ in 0..PORTS {
            let (driver, host) = (world.driver(random.fork()), &host);
            scope.spawn(move || host(array, driver));
        }
        operate(&mut operator);
        world.stopping.store(true, SeqCst);
        operator.control.stop();
        operator.until_event(Event::Stopped);
        assert!(operator.driver.is_idle(), "the control has commands out after the stop");
        world.stopped.store(true, SeqCst);
    });
}

fn life_of_an_array(level: Level, members: u8, stable_buffers: bool, random: &mut Rng) {
    let (disks, expected) = (Disks::new(members + 1), Expected::new());
    let spec = Spec {
        name: "tank".to_owned(),
        level,
        strip_size_kb: 8,
        journal: if random.bool() { JournalMode::Ordered } else { JournalMode::Full },
        lanes: LANES as u32,
        one_device: false,
        shape: Some(Shape {
            page_rows: 4,
            fanout: 8,
            ring_blocks: 16,
            transactions: 2,
            transaction_rows: 2,
            zone_bands: 2,
        }),
    };
    let options = Options {
        checksum_cache_blocks: 3 * LANES,
        stable_buffers,
        member_timeout_ms: 0,
        background_share_percent: 100,
        ..Options::default()
    };
    let environment =
        |random: &mut Rng| Environment { memory: Arc::new(HeapMemory), entropy: random.u128(..) };

    let blank: Vec<_> = (0..members).map(|id| disks.candidate(DeviceId(id))).collect();
    let control = Control::create(&spec, &blank, false, &options, &environment(random)).unwrap();
    let uuid = control.array().uuid();
    let first = random.u8(..members);
    let [first, second, new] = [first, (first + 1) % members, members].map(DeviceId);
    let work = |array: &Arc<Array>, driver: Driver<'_>| Host::new(array, driver, &expected).work();
    run(control, &disks, random, work, |operator| {
        operator.let_hosts_work(REQUESTS);
        if level != Level::Single {
            operator.rot(first);
            operator.pull(first);
        }
        operator.rebuild_on(new);
        // From here on, reads depend on what was rebuilt.
        operator.pull(second);
    });

    let (present, how) = (disks.present(), Assembly { asked: true, ..Assembly::default() });
    let control = Control::open(uuid, &present, &how, &options, &environment(random)).unwrap();
    let read = |array: &Arc<Array>, driver: Driver<'_>| {
        Host::new(array, driver, &expected).read_every_block();
    };
    run(control, &disks, random, read, |operator| {
        let finished = &operator.driver.world.finished;
        operator.until(|_| finished.load(SeqCst) == PORTS as u64 * BLOCKS);
    });
}

fn test(level: Level, members: u8) {
    let seed = std::env::var("CSRAID_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    println!("CSRAID_SEED={seed}");
    let mut random = Rng::with_seed(seed);
    for stable_buffers in [false, true] {
        life_of_an_array(level, members, stable_buffers, &mut random);
    }
}

#[test]
fn single() {
    test(Level::Single, 1);
}

#[test]
fn raid1() {
    test(Level::Raid1, 2);
}

#[test]
fn raid5() {
    test(Level::Raid5, 4);
}

#[test]
fn raid6() {
    test(Level::Raid6, 5);
}
