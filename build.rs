//! Links the module against SPDK's libraries, and the `csraid` command against its subsystems too.

fn main() {
    for (variable, instruction) in
        [("DEP_SPDK_MODULE_ARGS", "rustc-link-arg"), ("DEP_SPDK_APP_ARGS", "rustc-link-arg-bins")]
    {
        for argument in std::env::var(variable).expect("spdk-sys sets it").split('\t') {
            println!("cargo::{instruction}={argument}");
        }
    }
    println!("cargo::rerun-if-changed=build.rs");
}
