//! NBD's transmission phase, on a socket that never blocks. `B` is a request's memory.

use std::collections::VecDeque;
use std::io::{Error, ErrorKind, IoSlice, Read, Result, Write};
use std::ops::DerefMut;
use std::os::unix::net::UnixStream;

const REQUEST_MAGIC: u64 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;
const REQUEST_BYTES: usize = 28;
const REPLY_BYTES: usize = 16;
/// The most that Linux reads or writes at once.
const MAX_TRANSFER: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Flush,
    Trim,
    WriteZeroes,
    Unknown,
}

pub struct Request<B> {
    pub command: Command,
    pub cookie: u64,
    pub offset: u64,
    pub len: u64,
    /// A write's data, or room for a read's.
    pub memory: Option<B>,
}

pub struct Session<B> {
    pub socket: UnixStream,
    header: [u8; REQUEST_BYTES],
    memory: Option<B>,
    /// Bytes of the next request that have come, with its header.
    received: usize,
    replies: VecDeque<([u8; REPLY_BYTES], Option<B>)>,
    /// Bytes of the first reply that have gone.
    sent: usize,
}

/// `None` if the socket can move nothing for now.
fn moved(result: Result<usize>) -> Result<Option<usize>> {
    match result {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

impl<B: DerefMut<Target = [u8]>> Session<B> {
    pub fn new(socket: UnixStream) -> Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            header: [0; _],
            memory: None,
            received: 0,
            replies: VecDeque::new(),
            sent: 0,
        })
    }

    /// The next request, once all of it has come and `allocate` has had memory for it. An error means
    /// that there will be no more.
    pub fn receive(
        &mut self,
        allocate: impl FnOnce(usize) -> Option<B>,
    ) -> Result<Option<Request<B>>> {
        while self.received < REQUEST_BYTES {
            let Some(more) = moved(self.socket.read(&mut self.header[self.received..]))? else {
                return Ok(None);
            };
            self.received += more;
        }
        let field = |at: usize, len: usize| {
            self.header[at..at + len].iter().fold(0, |sum, &it| sum << 8 | u64::from(it))
        };
        let (cookie, offset, len) = (field(8, 8), field(16, 8), field(24, 4));
        // No flag matters: every write is durable, and zeros take no space.
        let command = match field(6, 2) {
            0 => Command::Read,
            1 => Command::Write,
            2 => return Err(ErrorKind::ConnectionAborted.into()),
            3 => Command::Flush,
            4 => Command::Trim,
            6 => Command::WriteZeroes,
            _ => Command::Unknown,
        };
        let has_data = matches!(command, Command::Read | Command::Write) && len > 0;
        if field(0, 4) != REQUEST_MAGIC || (has_data && len > MAX_TRANSFER) {
            return Err(Error::new(ErrorKind::InvalidData, "not a request of Linux's"));
        }
        if has_data && self.memory.is_none() {
            let Some(memory) = allocate(len as usize) else { return Ok(None) };
            self.memory = Some(memory);
        }
        while let (Command::Write, Some(memory)) = (command, &mut self.memory)
            && let rest @ [_, ..] = &mut memory[self.received - REQUEST_BYTES..]
        {
            let Some(more) = moved(self.socket.read(rest))? else { return Ok(None) };
            self.received += more;
        }
        self.received = 0;
        Ok(Some(Request { command, cookie, offset, len, memory: self.memory.take() }))
    }

    /// Whether a part of a request has come. The socket may then have nothing more to say of it.
    pub fn is_receiving(&self) -> bool {
        self.received > 0
    }

    /// Queues the reply. `error` is an error number, or 0.
    pub fn answer(&mut self, request: Request<B>, error: i32) {
        let header = u128::from(REPLY_MAGIC) << 96
            | u128::from(error as u32) << 64
            | u128::from(request.cookie);
        let data = request.memory.filter(|_| request.command == Command::Read && error == 0);
        self.replies.push_back((header.to_be_bytes(), data));
    }

    /// Returns whether every reply has gone.
    pub fn send(&mut self) -> Result<bool> {
        while let Some((header, data)) = self.replies.front() {
            let data = data.as_deref().unwrap_or_default();
            let mut rest = &mut [IoSlice::new(header), IoSlice::new(data)][..];
            IoSlice::advance_slices(&mut rest, self.sent);
            let Some(more) = moved(self.socket.write_vectored(rest))? else { return Ok(false) };
            self.sent += more;
            if self.sent == REPLY_BYTES + data.len() {
                self.sent = 0;
                self.replies.pop_front();
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair() -> (Session<Vec<u8>>, UnixStream) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        (Session::new(ours).unwrap(), theirs)
    }

    fn request(kind: u32, cookie: u64, len: u32) -> Vec<u8> {
        let (magic, offset) = (0x2560_9513u32.to_be_bytes(), (5u64 << 40).to_be_bytes());
        [&magic[..], &kind.to_be_bytes(), &cookie.to_be_bytes(), &offset, &len.to_be_bytes()]
            .concat()
    }

    fn memory(len: usize) -> Option<Vec<u8>> {
        Some(vec![0; len])
    }

    #[test]
    fn a_write_that_comes_a_byte_at_a_time_is_whole() {
        let (mut session, mut kernel) = pair();
        let data: Vec<u8> = (0..=255).collect();
        for byte in [request(1 | 1 << 16, 7, 256), data.clone()].concat() {
            assert!(session.receive(memory).unwrap().is_none());
            kernel.write_all(&[byte]).unwrap();
        }
        let write = session.receive(memory).unwrap().unwrap();
        assert_eq!((write.command, write.cookie, write.offset), (Command::Write, 7, 5 << 40));
        assert_eq!((write.memory, session.is_receiving()), (Some(data), false));
    }

    #[test]
    fn a_read_waits_for_memory_and_its_reply_for_the_socket() {
        let (mut session, mut kernel) = pair();
        kernel.write_all(&[request(0, 1, 4 << 20), request(0, 2, 512)].concat()).unwrap();
        assert!(session.receive(|_| None).unwrap().is_none() && session.is_receiving());
        let data: Vec<u8> = (0..4 << 20).map(|it| (it % 251) as u8).collect();
        let large = session.receive(|_| Some(data.clone())).unwrap().unwrap();
        let failed = session.receive(memory).unwrap().unwrap();
        session.answer(failed, libc::EIO);
        session.answer(large, 0);
        let (mut all, mut some) = (Vec::new(), [0; 70_000]);
        while !session.send().unwrap() {
            let len = kernel.read(&mut some).unwrap();
            all.extend(&some[..len]);
        }
        drop(session);
        kernel.read_to_end(&mut all).unwrap();
        let reply =
            |error, cookie| [0x67, 0x44, 0x66, 0x98, 0, 0, 0, error, 0, 0, 0, 0, 0, 0, 0, cookie];
        assert!(all == [&reply(5, 2)[..], &reply(0, 1), &data].concat());
    }

    #[test]
    fn a_large_discard_is_taken_and_nonsense_ends_the_session() {
        for (bytes, is_taken) in [
            (request(4, 1, u32::MAX), true),
            (request(0, 1, u32::MAX), false),
            (request(2, 1, 0), false),
            (vec![0; 28], false),
        ] {
            let (mut session, mut kernel) = pair();
            kernel.write_all(&bytes).unwrap();
            assert_eq!(session.receive(|_| panic!("it has no data")).is_ok(), is_taken);
        }
    }

    #[test]
    fn no_request_panics_or_takes_more_than_a_transfer() {
        crate::mutations::fuzz(&[request(1, 7, 8), vec![9; 8]].concat(), 28, |bytes| {
            let (mut session, mut kernel) = pair();
            kernel.write_all(&bytes).unwrap();
            let received = session.receive(|len| {
                assert!(len as u64 <= MAX_TRANSFER);
                memory(len)
            });
            received.is_ok()
        });
    }
}
