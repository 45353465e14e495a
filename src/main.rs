//! The `csraid` command.

mod cli;
#[cfg(test)]
#[path = "../engine/src/mutations.rs"]
mod mutations;
mod serve;

// Linking the library is what registers the bdev module with SPDK.
use spdk_bdev_csraid as _;

fn main() -> std::process::ExitCode {
    cli::main()
}
