//! Links the module against SPDK's libraries.

fn main() {
    let arguments = std::env::var("DEP_SPDK_MODULE_ARGS").expect("spdk-sys sets it");
    arguments.split('\t').for_each(|argument| println!("cargo::rustc-link-arg={argument}"));
    println!("cargo::rerun-if-changed=build.rs");
}
