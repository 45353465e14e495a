//! Measurements that need the engine or its kernels alone. Each prints one JSON object.

mod crash;
mod heap;
mod kernels;
mod members;
mod rig;
mod scale;

use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["kernels", isal, rounds] if rounds.parse::<usize>().is_ok() => {
            kernels::against_isal(isal, rounds.parse().unwrap_or_default())
        }
        ["crash", ref files @ ..] if files.len() >= 3 => {
            crash::with_full_journal(files).map_err(|error| format!("{files:?}: {error}"))
        }
        ["cache"] => Ok(scale::small_cache()),
        ["memory"] => Ok(scale::memory()),
        ["allocations"] => Ok(scale::allocations()),
        _ => Err("expected: kernels LIBISAL ROUNDS | crash FILE... | cache | memory | allocations"
            .to_owned()),
    };
    match result {
        Ok(figures) => println!("{figures}"),
        Err(message) => {
            eprintln!("csraid-probes: {message}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
