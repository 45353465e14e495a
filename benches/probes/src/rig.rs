//! Drives the production engine on one thread, over members in memory that answer at once.
//!
//! Whatever the rig allocates for itself is kept out of `heap`'s accounts.

use crate::heap::uncounted;
use crate::members::{Members, Traffic};
use csraid_engine::*;
use std::sync::Arc;

const DEPTH: usize = 32;
/// The longest request, in blocks.
const LONGEST: usize = 64;
/// What the clock gains at each turn of the loop.
const TICK: Micros = 20;
/// With no request finished for this long, none will be.
const STALL: Micros = 1_000_000;

/// What a request does, its first block and its length.
pub type Io = (RequestKind, u64, u64);

pub struct Rig {
    port: Option<Port>,
    lane: Lane,
    pub control: Control,
    now: Micros,
    pub members: Members,
    /// Writes to the offsets that this picks never land or complete.
    pub withhold: Box<dyn Fn(u64) -> bool>,
    done: Vec<Token>,
    buffers: Vec<Block>,
}

impl Rig {
    /// Creates and starts an array with 64 KiB strips and one lane.
    pub fn new(level: Level, members: u8, member_bytes: u64, options: &Options) -> Self {
        let spec = Spec {
            name: "tank".to_owned(),
            level,
            strip_size_kb: 64,
            journal: JournalMode::Ordered,
            lanes: 1,
            one_device: false,
            shape: None,
        };
        let candidate = |id| Candidate {
            id: DeviceId(id),
            name: format!("m{id}"),
            bytes: member_bytes,
            contents: Contents::Blank,
        };
        let candidates: Vec<_> = (0..members).map(candidate).collect();
        let environment = Environment { memory: Arc::new(HeapMemory), entropy: 1 };
        let control = Control::create(&spec, &candidates, false, options, &environment).unwrap();
        let lane = Lane::new(control.array(), 0);
        let buffers = uncounted(|| vec![[0; BLOCK_SIZE]; DEPTH * LONGEST]);
        let (members, done) = Default::default();
        let withhold = Box::new(|_| false);
        let mut rig =
            Self { port: None, lane, control, now: 1 << 50, members, withhold, done, buffers };
        rig.run_until(&Event::Started);
        rig.port = Some(Port::new(rig.control.array(), DEPTH).unwrap());
        rig
    }

    pub fn blocks(&self) -> u64 {
        self.control.array().blocks()
    }

    /// What the members have done since the last call.
    pub fn take_traffic(&mut self) -> Traffic {
        std::mem::take(&mut self.members.traffic)
    }

    pub fn remove_member(&mut self) {
        self.control.removed(DeviceId(0));
        self.run_until(&Event::Released(DeviceId(0)));
        self.settle();
    }

    /// Idles for long enough that the lane takes a checkpoint.
    pub fn settle(&mut self) {
        for _ in 0..10_000 {
            self.now += 1000;
            self.turn();
        }
        assert_eq!(self.control.status().journal_used_blocks, 0, "no checkpoint when idle");
    }

    /// Does `requests`, `DEPTH` at a time. A block is written with its own address in it, and a
    /// read must find that.
    pub fn run(&mut self, requests: impl Iterator<Item = Io>) {
        assert!(self.run_unless_stalled(requests), "the engine stalled");
    }

    /// Returns whether all were done. If not, the rig can be looked at but not run again.
    pub fn run_unless_stalled(&mut self, mut requests: impl Iterator<Item = Io>) -> bool {
        let mut progress = self.now;
        let mut slots: [Option<Io>; DEPTH] = [None; DEPTH];
        let mut vectors = [IoVec { base: std::ptr::null_mut(), len: 0 }; DEPTH];
        let (vectors, buffers) = (vectors.as_mut_ptr(), self.buffers.as_mut_ptr());
        let buffer =
            |slot: usize, block: u64| buffers.wrapping_add(slot * LONGEST + block as usize);
        while self.now < progress + STALL {
            let port = self.port.as_mut().expect("started");
            while let Some((slot, result)) = port.next_finished() {
                assert_eq!(result, Ok(()));
                progress = self.now;
                let (kind, first, blocks) = slots[slot as usize].take().expect("in flight");
                for block in (0..blocks).filter(|_| kind == RequestKind::Read) {
                    // SAFETY: the slot's request has finished, so its buffer is ours.
                    let found = unsafe { buffer(slot as usize, block).cast::<[u8; 8]>().read() };
                    assert_eq!(u64::from_le_bytes(found), !(first + block));
                }
            }
            for (slot, io) in slots.iter_mut().enumerate().filter(|(_, io)| io.is_none()) {
                *io = requests.next();
                let Some((kind, first_block, blocks)) = *io else { break };
                assert!(blocks as usize <= LONGEST);
                // SAFETY: the slot is free, and its vector and buffer stay until it finishes.
                unsafe {
                    for block in 0..blocks {
                        let stamp =
                            if kind == RequestKind::Read { 0 } else { !(first_block + block) };
                        buffer(slot, block).cast::<[u8; 8]>().write(stamp.to_le_bytes());
                    }
                    let (vectors, tag) = (vectors.add(slot), slot as u64);
                    *vectors =
                        IoVec { base: buffer(slot, 0).cast(), len: blocks as usize * BLOCK_SIZE };
                    let request =
                        Request { tag, kind, first_block, blocks, vectors, vector_count: 1 };
                    port.submit(request).expect("within the port's depth");
                }
            }
            if slots.iter().all(Option::is_none) {
                return true;
            }
            self.turn();
        }
        false
    }

    fn run_until(&mut self, wanted: &Event) {
        loop {
            match self.control.next_event() {
                Some(event) if event == *wanted => return,
                Some(Event::Failed(refusal)) => panic!("the array failed: {refusal}"),
                _ => self.turn(),
            }
        }
    }

    fn turn(&mut self) {
        self.now += TICK;
        let port = self.port.as_mut().map(|port| port as &mut dyn Driven);
        for part in port.into_iter().chain([&mut self.lane as &mut dyn Driven, &mut self.control]) {
            part.poll(self.now);
            part.issue(&mut |command| {
                uncounted(|| {
                    if command.op != Op::Write || !(self.withhold)(command.offset) {
                        self.members.execute(command);
                        self.done.push(command.token);
                    }
                });
                true
            });
            self.done.drain(..).for_each(|token| part.complete(token, Ok(())));
        }
    }
}
