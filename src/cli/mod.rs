//! The commands. Results go to standard output, and errors to standard error.

mod args;
mod array;
mod check;
mod config_hint;
mod events;
mod examine;
mod generate;
mod iostat;
mod members;
mod monitor;
mod new_device;
mod offline;
mod progress;
mod rename;
mod reshape;
mod status;
mod table;
mod traffic;
mod tune;
mod volume;
mod wipe;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use self::args::{Cli, Command};
use crate::serve::config::Config;
use crate::serve::{self, display, warn};

/// `EX_USAGE`. clap would exit with 2, which from `status` means that data is lost.
const USAGE: u8 = 64;

pub fn main() -> ExitCode {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { USAGE } else { 0 });
        }
    };
    let failure = if matches!(command, Command::Status(_)) { status::NO_ANSWER } else { 1 };
    ExitCode::from(run(command).unwrap_or_else(|error| {
        warn(format_args!("{error:#}"));
        failure
    }))
}

/// Returns the exit status.
fn run(command: Command) -> Result<u8> {
    match command {
        Command::Status(args) => return status::run(&args),
        Command::Scrub(args) => return array::scrub(&args),
        Command::Serve(args) => serve(args),
        Command::Check { file, json } => check::check(&file, json),
        Command::Config { file } => check::config(&file),
        Command::Iostat(args) => iostat::run(&args),
        Command::Events(args) => events::run(&args),
        Command::Monitor(args) => monitor::run(&args),
        Command::Tune(args) => tune::tune(&args),
        Command::Add(args) => members::add(&args),
        Command::Remove(args) => members::remove(&args),
        Command::Replace(args) => members::replace(&args),
        Command::Assemble(args) => array::assemble(&args),
        Command::Stop(args) => array::stop(&args),
        Command::Grow(args) => array::grow(&args),
        Command::Reshape(args) => reshape::reshape(&args),
        Command::Upgrade(args) => array::upgrade(&args),
        Command::Volume(args) => volume::run(&args),
        Command::Rename(args) => rename::run(&args),
        Command::Examine { devices, json } => examine::examine(&devices, json),
        Command::Wipe { devices, yes } => wipe::wipe(&devices, yes),
        Command::Generate { folder } => generate::generate(&folder),
    }?;
    Ok(0)
}

fn serve(args: args::Serve) -> Result<()> {
    let mut config = Config::load(&args.file)?;
    config.socket = args.socket.socket.or(config.socket);
    config.cores = args.cores.unwrap_or(config.cores);
    config.memory = args.memory.or(config.memory);
    serve::run(&args.file, &config)
}

/// Prints text, with whatever would drive a terminal spelt out. Returns false if the pipe is closed,
/// and does not panic: a command that is piped to `head` must still finish its work.
fn show(text: impl Display) -> bool {
    show_painted(&display::printable_lines(&text.to_string()))
}

/// The same for what `table` has made safe. It is in colour only on a terminal.
fn show_painted(text: &str) -> bool {
    anstream::stdout().write_all(format!("{text}\n").as_bytes()).is_ok()
}

fn show_json(value: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(
        std::io::stdout(),
        "{}",
        display::printable_json(&serde_json::to_string_pretty(value)?)
    )?)
}

#[test]
fn the_command_line_is_consistent() {
    <Cli as clap::CommandFactory>::command().debug_assert();
}
