//! Setting the kernel's NBD devices up, by generic netlink (linux/nbd-netlink.h).
//!
//! A device that is set up this way outlasts its server, and can be given a new socket.

use std::fs::File;
use std::io::{Error, ErrorKind, Read, Result, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixStream;

const CONNECT: u8 = 1;
const DISCONNECT: u8 = 2;
const RECONFIGURE: u8 = 3;

const INDEX: u16 = 1;
const SIZE_BYTES: u16 = 2;
const BLOCK_SIZE_BYTES: u16 = 3;
const TIMEOUT: u16 = 4;
const SERVER_FLAGS: u16 = 5;
const CLIENT_FLAGS: u16 = 6;
const SOCKETS: u16 = 7;
const DEAD_CONN_TIMEOUT: u16 = 8;
const BACKEND_IDENTIFIER: u16 = 10;
const SOCK_ITEM: u16 = 1;
const SOCK_FD: u16 = 1;
const NESTED: u16 = libc::NLA_F_NESTED as u16;

/// There is no flag for flushes: a completed write is durable, so Linux has none to send.
const HAS_FLAGS: u64 = 1;
const READ_ONLY: u64 = 1 << 1;
const SEND_TRIM: u64 = 1 << 5;
const SEND_WRITE_ZEROES: u64 = 1 << 6;
const DISCONNECT_ON_CLOSE: u64 = 1 << 1;

/// A request with no answer is sent again after this, on a new socket.
const RESEND_SECONDS: u64 = 30;
/// With no socket, requests wait this long for one before they fail.
pub const WAIT_SECONDS: u64 = 120;

/// Netlink's header, and then generic netlink's.
const HEADER_BYTES: usize = 16;
const HEADERS_BYTES: usize = 20;

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn number(kind: u16, value: u64) -> Vec<u8> {
    attribute(kind, &value.to_ne_bytes())
}

fn name(id: &str) -> Vec<u8> {
    attribute(BACKEND_IDENTIFIER, format!("{id}\0").as_bytes())
}

fn sockets(socket: &UnixStream) -> Vec<u8> {
    let item =
        attribute(SOCK_ITEM | NESTED, &attribute(SOCK_FD, &socket.as_raw_fd().to_ne_bytes()));
    attribute(SOCKETS | NESTED, &item)
}

/// The first `N` bytes of an attribute's value.
fn find<const N: usize>(mut attributes: &[u8], kind: u16) -> Result<[u8; N]> {
    while let [a, b, c, d, value @ ..] = attributes {
        if let (true, Some(value)) = (u16::from_ne_bytes([*c, *d]) == kind, value.first_chunk()) {
            return Ok(*value);
        }
        let len = usize::from(u16::from_ne_bytes([*a, *b])).max(4).next_multiple_of(4);
        attributes = attributes.get(len..).unwrap_or_default();
    }
    Err(ErrorKind::InvalidData.into())
}

/// Returns the attributes of the kernel's reply, if it makes one before its acknowledgement.
fn exchange(family: u16, command: u8, attributes: &[Vec<u8>]) -> Result<Vec<u8>> {
    // SAFETY: the call takes only numbers, and the descriptor that it makes has no other owner.
    let mut kernel = unsafe {
        match libc::socket(
            libc::AF_NETLINK,
            libc::SOCK_RAW | libc::SOCK_CLOEXEC,
            libc::NETLINK_GENERIC,
        ) {
            -1 => return Err(Error::last_os_error()),
            fd => File::from_raw_fd(fd),
        }
    };
    let (attributes, flags) = (attributes.concat(), (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16);
    let len = ((HEADERS_BYTES + attributes.len()) as u32).to_ne_bytes();
    let parts: [&[u8]; _] = [
        &len,
        &family.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &attributes,
    ];
    kernel.write_all(&parts.concat())?;
    let (mut reply, mut message) = (Vec::new(), [0; 8192]);
    loop {
        let len = kernel.read(&mut message)?;
        if len < HEADERS_BYTES {
            return Err(ErrorKind::InvalidData.into());
        } else if message[4..6] != (libc::NLMSG_ERROR as u16).to_ne_bytes() {
            reply = message[HEADERS_BYTES..len].to_vec();
            continue;
        }
        return match i32::from_ne_bytes(std::array::from_fn(|at| message[HEADER_BYTES + at])) {
            0 => Ok(reply),
            code => Err(Error::from_raw_os_error(-code)),
        };
    }
}

/// The kernel's NBD driver. Each device has an index, and an id of our choosing.
#[derive(Clone, Copy)]
pub struct Driver(u16);

impl Driver {
    pub fn find() -> Result<Self> {
        let name = attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nbd\0");
        let reply = exchange(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &[name])?;
        find(&reply, libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes).map(Self)
    }

    /// Takes a free device, or makes one. Returns its index.
    pub fn connect(
        self,
        id: &str,
        socket: &UnixStream,
        bytes: u64,
        block_size: u32,
        read_only: bool,
    ) -> Result<u32> {
        let flags = HAS_FLAGS | if read_only { READ_ONLY } else { SEND_TRIM | SEND_WRITE_ZEROES };
        let attributes = [
            name(id),
            sockets(socket),
            number(SIZE_BYTES, bytes),
            number(BLOCK_SIZE_BYTES, block_size.into()),
            number(SERVER_FLAGS, flags),
            number(TIMEOUT, RESEND_SECONDS),
            number(DEAD_CONN_TIMEOUT, WAIT_SECONDS),
        ];
        find(&exchange(self.0, CONNECT, &attributes)?, INDEX).map(u32::from_ne_bytes)
    }

    fn change(self, index: u32, id: &str, changes: &[Vec<u8>]) -> Result<()> {
        let device = [attribute(INDEX, &index.to_ne_bytes()), name(id)];
        exchange(self.0, RECONFIGURE, &[&device, changes].concat()).map(drop)
    }

    /// If the device's own socket is alive, the kernel closes this one, and calls that a success.
    pub fn reconnect(self, index: u32, id: &str, socket: &UnixStream) -> Result<()> {
        self.change(index, id, &[number(CLIENT_FLAGS, 0), sockets(socket)])
    }

    pub fn resize(self, index: u32, id: &str, bytes: u64) -> Result<()> {
        self.change(index, id, &[number(SIZE_BYTES, bytes)])
    }

    pub fn disconnect_on_close(self, index: u32, id: &str) -> Result<()> {
        self.change(index, id, &[number(CLIENT_FLAGS, DISCONNECT_ON_CLOSE)])
    }

    /// Whoever has it open gets errors.
    pub fn disconnect(self, index: u32) -> Result<()> {
        exchange(self.0, DISCONNECT, &[attribute(INDEX, &index.to_ne_bytes())]).map(drop)
    }
}

#[test]
fn the_kernel_understands_a_request_and_its_errors_come_back() {
    let ask = |family: &[u8]| {
        let name = attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, family);
        exchange(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &[name])
    };
    let id = find(&ask(b"nlctrl\0").unwrap(), libc::CTRL_ATTR_FAMILY_ID as u16).unwrap();
    assert_eq!(u16::from_ne_bytes(id), libc::GENL_ID_CTRL as u16);
    assert_eq!(ask(b"csraid-none\0").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn no_reply_panics() {
    let good = [name("tank"), attribute(INDEX, &[5, 0, 0, 0])].concat();
    assert_eq!(find(&good, INDEX).unwrap(), [5, 0, 0, 0]);
    crate::mutations::fuzz(&good, good.len(), |reply| find::<4>(&reply, INDEX).is_ok());
}
