//! Has the program, the C library and the Python extension remember where MPI and HDF5 are.

pub fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let folders = std::env::var_os("DEP_HBS_RPATH").unwrap_or_default();
    for folder in std::env::split_paths(&folders).filter(|folder| folder.is_absolute()) {
        println!("cargo::rustc-link-arg=-Wl,-rpath,{}", folder.display());
    }
}
