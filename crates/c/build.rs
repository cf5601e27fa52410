//! Gives the shared library its SONAME, and a link of that name beside it.

#[path = "../../build.rs"]
mod rpath;

/// The number rises with each release that changes a structure or a call of `hbs.h`.
const SONAME: &str = "libhbs.so.1";

fn main() {
    rpath::main();
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{SONAME}");
    let scratch = std::path::PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets it"));
    // An earlier build may have made the link.
    _ = scratch.ancestors().nth(3).map(|build| std::os::unix::fs::symlink("libhbs.so", build.join(SONAME)));
}
