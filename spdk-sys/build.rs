//! Generates the bindings, and works out how to link SPDK.
//!
//! Cargo does not pass linker arguments on, so they go to dependants' build scripts, one a
//! tab-separated field: `DEP_SPDK_MODULE_ARGS` for anything that uses SPDK, and
//! `DEP_SPDK_APP_ARGS` besides for an application.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{self, Command};

/// What a bdev module calls.
const MODULE: &[&str] =
    &["bdev", "blob", "thread", "rpc", "jsonrpc", "json", "env_dpdk", "util", "log"];

/// What `csraid serve` runs on. No module here examines bdevs, so none claims an array for what
/// a host wrote on it.
const APPLICATION: &[&str] = &[
    "bdev_aio",
    "bdev_malloc",
    "bdev_nvme",
    "bdev_split",
    "sock_posix",
    "keyring_file",
    "env_dpdk_rpc",
    "vhost",
    "event_nvmf",
    "event_vhost_blk",
    "event_bdev",
    "event_keyring",
    "event",
    "init",
];

fn main() {
    let manifest = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").expect("cargo sets it"));
    let prefix = find_prefix(&manifest.join("../scripts/spdk-prefix"));
    for variable in ["SPDK_PREFIX", "CSRAID_CACHE", "XDG_CACHE_HOME", "PKG_CONFIG_PATH"] {
        println!("cargo::rerun-if-env-changed={variable}");
    }
    println!("cargo::rerun-if-changed=wrapper.h");
    println!("cargo::rerun-if-changed={}", prefix.join("include/spdk").display());
    generate(&prefix);
    link(&prefix.join("lib"));
}

fn fail(message: &str) -> ! {
    for line in message.lines() {
        println!("cargo::error={line}");
    }
    process::exit(0)
}

fn find_prefix(script: &Path) -> PathBuf {
    match Command::new("bash").arg(script).arg("--find").output() {
        Ok(found) if found.status.success() => {
            PathBuf::from(String::from_utf8_lossy(&found.stdout).trim_end_matches('\n'))
        }
        Ok(found) => fail(&format!(
            "{}\nThe script of this very source is {}",
            String::from_utf8_lossy(&found.stderr).trim_end(),
            script.display()
        )),
        Err(error) => fail(&format!("cannot run {} with bash: {error}", script.display())),
    }
}

fn generate(prefix: &Path) {
    let builder = bindgen::builder()
        .header("wrapper.h")
        .clang_arg(format!("-I{}", prefix.join("include").display()))
        .allowlist_function("spdk_(app|bdev|cpuset|env|json|jsonrpc|rpc|subsystem)_.*")
        .allowlist_function("spdk_(thread|poller|io_channel|io_device|for_each|log).*")
        .allowlist_function("spdk_(get|put)_(io_channel|thread|ticks|ticks_hz)")
        .allowlist_function("spdk_(bs|blob)_.*|spdk_uuid_generate|spdk_vhost_set_socket_path")
        .allowlist_function("spdk_interrupt_mode_is_enabled")
        .allowlist_function("spdk_(malloc|zmalloc|free|dma_malloc|dma_zmalloc|dma_free)")
        .allowlist_type("spdk_bdev_(io_type|io_status|event_type)|spdk_thread_poller_rc")
        .allowlist_type("spdk_nvmf_(ns_reservation_ops|transport_ops|qpair_state)")
        .allowlist_var("SPDK_(BDEV|RPC|JSON|JSONRPC|MALLOC|ENV|IO_CHANNEL|VERSION)_.*")
        .allowlist_type("spdk_nvme_transport_id")
        // The others have packed bit fields, which Rust cannot lay out and no module looks into.
        .opaque_type("spdk_nvme_[^t].*")
        .opaque_type("nvmf_(h2c|c2h)_msg|spdk_nvmf_(fabric|capsule|ctrlr_data|transport_opts).*")
        .prepend_enum_name(false)
        .derive_default(true)
        .derive_debug(false)
        .generate_comments(false)
        .layout_tests(true);
    // bindgen panics when it cannot load libclang.
    let generated = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| builder.generate()));
    let bindings = match generated {
        Ok(Ok(bindings)) => bindings,
        Ok(Err(error)) => fail(&format!("cannot read SPDK's headers in {prefix:?}: {error}")),
        Err(_) => fail("bindgen needs libclang. On Debian: apt-get install clang libclang-dev"),
    };
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));
    let mut text = bindings.to_string();
    let cache = match text.contains("pub io_type_supported: u32,") {
        true => "Some(std::mem::offset_of!(spdk_bdev, io_type_supported))",
        false => "None",
    };
    text +=
        "/// Where a bdev has the kinds of I/O that it supports, if this SPDK asks only once.\n";
    text += &format!("pub const BDEV_SUPPORTED_OFFSET: Option<usize> = {cache};\n");
    fs::write(out.join("bindings.rs"), text).expect("OUT_DIR is writable");
}

/// The `-l` and `-L` flags of one of SPDK's pkg-config files.
fn libraries_of(lib: &Path, package: &str) -> Vec<String> {
    let file = lib.join(format!("pkgconfig/{package}.pc"));
    let text = fs::read_to_string(&file).unwrap_or_else(|error| {
        fail(&format!("cannot read {file:?}: {error}. Install SPDK with `make install`."))
    });
    text.lines()
        .filter_map(|line| line.strip_prefix("Libs:"))
        .flat_map(str::split_whitespace)
        .filter(|flag| flag.starts_with("-l") || flag.starts_with("-L"))
        .map(String::from)
        .collect()
}

/// SPDK's libraries register themselves from constructors and do not name all that they need, so
/// the linker must keep them although nothing refers to them.
fn kept(flags: impl IntoIterator<Item = String>) -> String {
    let flags: Vec<String> = flags.into_iter().collect();
    format!("-Wl,--push-state,--no-as-needed\t{}\t-Wl,--pop-state", flags.join("\t"))
}

fn link(lib: &Path) {
    let spdk = |name: &&str| format!("-lspdk_{name}");
    // With DPDK and ISA-L named too, a preloaded module also loads into a wrapper such as
    // `timeout` or a shell on the way to the SPDK application.
    let module = kept(
        (MODULE.iter().map(spdk))
            .chain(libraries_of(lib, "spdk_dpdklibs"))
            .chain(libraries_of(lib, "spdk_syslibs")),
    );
    let lib = lib.display();
    // A package keeps SPDK, and the module beside it, in lib/csraid/lib.
    let run_path = format!("-Wl,-rpath,$ORIGIN/../lib/csraid/lib:$ORIGIN/../lib:{lib}");
    println!("cargo::rustc-link-search=native={lib}");
    println!("cargo::metadata=module_args={run_path}\t{module}");
    println!("cargo::metadata=app_args={}", kept(APPLICATION.iter().map(spdk)));
}
