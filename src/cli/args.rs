//! The command line. Its comments are the `--help` text and the manual pages.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueHint};
use csraid_engine::{Checksum, Level};

use crate::serve::client::Client;
use crate::serve::config::{Cores, values};
use crate::serve::socket;

/// RAID with a checksum on every block, served over NVMe-oF by SPDK
#[derive(Debug, Parser)]
#[command(name = "csraid", version, after_long_help = EXIT_STATUS)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

const EXIT_STATUS: &str = "Exit status: 0 on success, 1 on an error, 64 for a wrong command line. \
                           `status` has its own.";
const STATUS_EXIT_STATUS: &str = "Exit status: 0 healthy, 1 degraded, rebuilding or full, 2 not running \
                                  or data lost, 3 no answer.";

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Create or start the arrays in a YAML file, and export them until SIGINT or SIGTERM
    Serve(Serve),
    /// Say whether a YAML file is valid and what serving it would do, changing nothing
    Check {
        file: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the SPDK JSON configuration that is equivalent to a YAML file
    Config { file: PathBuf },
    /// Show each array's health, what happened, and what to run next
    #[command(after_help = STATUS_EXIT_STATUS)]
    Status(Status),
    /// Show rates and latencies of the arrays and their members, as they go
    Iostat(Iostat),
    /// List what has happened to the arrays since the target started
    Events(Events),
    /// Run a program for each event, and serve metrics; `serve` does this if its file asks
    Monitor(Monitor),
    /// Verify every written block, and repair those that are bad
    Scrub(Scrub),
    /// Show or change how a running array paces rebuild and scrub, and treats a slow member
    Tune(Tune),
    /// Rebuild a missing member onto a device, or add a spare or a mirror copy
    Add(Add),
    /// Take a member or a spare out of an array
    Remove(Remove),
    /// Copy a member to a new device while it goes on serving, then take it out
    Replace(Replace),
    /// Start an array that will not start unasked
    Assemble(Assemble),
    /// Stop one array cleanly and take it from its hosts; `assemble` starts it again
    Stop(OneArray),
    /// Use the space that larger or resized members offer
    Grow(OneArray),
    /// Add members, or change the level, the strip or the checksum, while the array serves
    Reshape(Reshape),
    /// Move an array to the current on-disk format while it serves; older releases then refuse it
    Upgrade(OneArray),
    /// Manage thin volumes, snapshots and clones on an array that has `volumes: true`
    Volume(super::volume::Volume),
    /// Give an array another name, running or not. Its UUID, data and hosts stay
    Rename(Rename),
    /// Say what files or devices hold, and whether their arrays would start; needs no target
    Examine {
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Erase what marks files or devices as in use, after asking; needs no target
    Wipe {
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Write the manual pages and shell completions into a folder
    #[command(hide = true)]
    Generate { folder: PathBuf },
}

#[derive(Debug, Args)]
pub struct Socket {
    /// The target's RPC socket [default: $CSRAID_SOCKET, or this user's usual one]
    #[arg(long, short, value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

impl Socket {
    pub fn client(&self) -> Client {
        Client::new(socket::for_client(self.socket.clone()))
    }
}

#[derive(Debug, Args)]
pub struct OneArray {
    /// The array's name, or its UUID
    #[arg(value_name = "ARRAY")]
    pub name: String,
    #[command(flatten)]
    pub socket: Socket,
}

#[derive(Debug, Args)]
pub struct Rename {
    #[command(flatten)]
    pub array: OneArray,
    /// 1 to 63 bytes
    #[arg(value_parser = crate::serve::member::name)]
    pub new: String,
}

#[derive(Debug, Args)]
pub struct Serve {
    /// The YAML file
    pub file: PathBuf,
    #[command(flatten)]
    pub socket: Socket,
    /// How many cores to poll on (2), or which ones (2,3 or 4-7), in place of the file's `cores`
    #[arg(long, value_parser = values::cores)]
    pub cores: Option<Cores>,
    /// SPDK's memory, in place of the file's `memory`
    #[arg(long, value_name = "SIZE", value_parser = values::memory)]
    pub memory: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Iostat {
    /// Only this array
    pub array: Option<String>,
    #[command(flatten)]
    pub socket: Socket,
    /// Seconds that each report covers: 0.1 to 3600
    #[arg(long, short, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    pub interval: Duration,
    /// Stop after this many reports
    #[arg(long, short, value_name = "N")]
    pub count: Option<u64>,
    /// Print each report as a line of JSON
    #[arg(long)]
    pub json: bool,
}

fn interval(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give 0.1 to 3600 seconds".into())
}

#[derive(Debug, Args)]
pub struct Events {
    /// Only this array's
    pub array: Option<String>,
    #[command(flatten)]
    pub socket: Socket,
    /// Go on printing them as they come, through restarts of the target
    #[arg(long, short)]
    pub follow: bool,
    /// Print each as a line of JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Args)]
pub struct Monitor {
    #[command(flatten)]
    pub socket: Socket,
    /// Serve Prometheus metrics at http://ADDRESS/metrics
    #[arg(long, value_name = "ADDRESS", value_parser = values::metrics)]
    pub metrics: Option<SocketAddr>,
    /// It is a target's child, which tells it of its life on standard input
    #[arg(long, hide = true)]
    pub for_target: bool,
    /// A program and its arguments. It gets events on its standard input, as lines of JSON
    #[arg(last = true, required_unless_present = "metrics")]
    pub program: Vec<String>,
}

#[derive(Debug, Args)]
pub struct Status {
    /// Only this array
    pub array: Option<String>,
    #[command(flatten)]
    pub socket: Socket,
    /// Print JSON, as bdev_csraid_get_bdevs returns it
    #[arg(long)]
    pub json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    pub prometheus: bool,
    /// Only say what keeps an array from its hosts. Exit with 0 if nothing does, however degraded
    #[arg(long, conflicts_with_all = ["json", "prometheus", "watch"])]
    pub serving: bool,
    /// Keep showing it, until interrupted
    #[arg(long, short)]
    pub watch: bool,
}

#[derive(Debug, Args)]
pub struct Scrub {
    #[command(flatten)]
    pub array: OneArray,
    /// Stop for now; `csraid scrub` resumes, also after a restart
    #[arg(long, conflicts_with_all = ["cancel", "wait"])]
    pub pause: bool,
    /// Stop, and forget how far it came
    #[arg(long, conflicts_with = "wait")]
    pub cancel: bool,
    /// Show progress until it ends; exit with 2 if blocks are past repair
    #[arg(long, short)]
    pub wait: bool,
}

#[derive(Debug, Args)]
pub struct Tune {
    #[command(flatten)]
    pub array: OneArray,
    /// The share of the time that rebuild and scrub keep if hosts leave none
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100))]
    pub background_share_percent: Option<u32>,
    /// The floor on rebuild and scrub, for each member, whatever it costs hosts; 0 is none
    #[arg(long, value_name = "N")]
    pub background_min_mb_per_sec: Option<u32>,
    /// The ceiling on rebuild and scrub, for each member; 0 is none
    #[arg(long, value_name = "N")]
    pub background_max_mb_per_sec: Option<u32>,
    /// Scrub this long after the last one ended; 0 never does
    #[arg(long, value_name = "N")]
    pub scrub_interval_secs: Option<u64>,
    /// What to do about a member that is far slower than its peers
    #[arg(long, value_name = "ACTION", value_parser = ["read_around", "set_aside", "ignore"])]
    pub on_slow_member: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// A device that is to join an array.
#[derive(Debug, Args)]
pub struct NewDevice {
    /// A bdev's name, a file, a block device, a PCI address, or tcp://HOST:PORT/NQN
    #[arg(value_name = "NEW", value_hint = ValueHint::FilePath)]
    pub device: String,
    #[command(flatten)]
    pub how: Joining,
}

/// How devices join an array.
#[derive(Debug, Args)]
pub struct Joining {
    /// Create the file, with this size, if it does not exist
    #[arg(long, value_parser = values::member_size)]
    pub size: Option<u64>,
    /// Overwrite whatever the device holds
    #[arg(long)]
    pub force: bool,
    /// Show progress until it is done
    #[arg(long, short)]
    pub wait: bool,
    /// The NVMe namespace [default: 1]
    #[arg(long, value_name = "ID", help_heading = "NVMe", value_parser = clap::value_parser!(u32).range(1..))]
    pub namespace: Option<u32>,
    /// The NQN to connect as
    #[arg(long, value_name = "NQN", help_heading = "NVMe", value_parser = values::nqn)]
    pub host_nqn: Option<String>,
    /// A file with this host's DH-CHAP secret
    #[arg(long, value_name = "FILE", help_heading = "NVMe", requires = "host_nqn")]
    pub dhchap_key: Option<PathBuf>,
    /// A file with the remote controller's DH-CHAP secret
    #[arg(long, value_name = "FILE", help_heading = "NVMe", requires = "dhchap_key")]
    pub dhchap_controller_key: Option<PathBuf>,
    /// A file with a TLS pre-shared key
    #[arg(long, value_name = "FILE", help_heading = "NVMe", requires = "host_nqn")]
    pub tls_key: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct Add {
    #[command(flatten)]
    pub array: OneArray,
    /// Add it as a spare
    #[arg(long, conflicts_with = "replica")]
    pub spare: bool,
    /// Add it as one more copy of a raid1 or single array
    #[arg(long)]
    pub replica: bool,
    #[command(flatten)]
    pub new: NewDevice,
}

#[derive(Debug, Args)]
pub struct Reshape {
    #[command(flatten)]
    pub array: OneArray,
    /// A device or a spare that becomes a member, named as for `add`; give it once for each
    #[arg(long, value_name = "DEVICE", value_hint = ValueHint::FilePath)]
    pub add: Vec<String>,
    /// raid5 or raid6
    #[arg(long, value_parser = values::level)]
    pub level: Option<Level>,
    /// A power of two from 4KiB to 1MiB
    #[arg(long, value_name = "SIZE", value_parser = values::strip)]
    pub strip: Option<u32>,
    /// crc32c, xxh3 or sha256
    #[arg(long, value_name = "FUNCTION", value_parser = values::checksum)]
    pub checksum: Option<Checksum>,
    /// Stop a reshape or an import for now, also across a restart
    #[arg(long, conflicts_with_all = ["add", "level", "strip", "checksum", "resume", "wait"])]
    pub pause: bool,
    /// Go on with one
    #[arg(long, conflicts_with_all = ["add", "level", "strip", "checksum"])]
    pub resume: bool,
    #[command(flatten)]
    pub how: Joining,
}

#[derive(Debug, Args)]
pub struct Remove {
    #[command(flatten)]
    pub array: OneArray,
    /// Its name in `csraid status`, or its path or address
    #[arg(value_hint = ValueHint::FilePath)]
    pub member: String,
}

#[derive(Debug, Args)]
pub struct Replace {
    #[command(flatten)]
    pub array: OneArray,
    /// The member's name in `csraid status`, or its path or address
    #[arg(value_hint = ValueHint::FilePath)]
    pub old: String,
    #[command(flatten)]
    pub new: NewDevice,
}

#[derive(Debug, Args)]
pub struct Assemble {
    #[command(flatten)]
    pub array: OneArray,
    /// Also use stale members, and go on past damaged metadata; recent writes may be lost
    #[arg(long)]
    pub force: bool,
    /// Write nothing at all to the members
    #[arg(long)]
    pub read_only: bool,
    /// Do not wait for another head that holds the array
    #[arg(long)]
    pub take_over: bool,
    /// Of members that were written apart, or of clones, keep this one's side
    #[arg(long, value_name = "MEMBER")]
    pub prefer: Option<String>,
}
