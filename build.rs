//! Refuses a serial HDF5, with the remedy, before the linker does so obscurely.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var_os("DEP_HDF5_HAVE_PARALLEL").is_none() {
        for line in [
            "hbs needs a parallel (MPI) HDF5, but the one that was found is serial.",
            "On Debian or Ubuntu: apt install libhdf5-openmpi-dev. If libhdf5-dev is installed too,",
            "run `update-alternatives --config hdf5.pc`, or build with `make`, which picks the parallel one.",
            "On a cluster: load the parallel HDF5 module and set HDF5_DIR to its prefix.",
            "Then run `cargo clean --release -p hdf5-metno-sys` and build again.",
        ] {
            println!("cargo::error={line}");
        }
    }
}
