//! Refuses an HDF5 that will not do, with the remedy, before the compiler or the linker does so obscurely.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_set = |name| std::env::var_os(name).is_some();
    // Turning off file locks came with 1.10.7, and to the next series with 1.12.1.
    let recent =
        is_set("DEP_HDF5_VERSION_1_12_1") || (is_set("DEP_HDF5_VERSION_1_10_7") && !is_set("DEP_HDF5_VERSION_1_12_0"));
    let lines: &[&str] = if !recent {
        &[
            "hbs needs HDF5 1.10.7 or a later 1.10, or 1.12.1 or later, but the one that was found is older.",
            "Load a newer HDF5 module and set HDF5_DIR to its prefix, or use `make wheel`, which brings its own.",
        ]
    } else if is_set("CARGO_FEATURE_MPI") && is_set("CARGO_FEATURE_BUNDLED_HDF5") {
        &["the bundled HDF5 is serial, and cannot serve the feature mpi. Add --no-default-features."]
    } else if is_set("CARGO_FEATURE_MPI") && !is_set("DEP_HDF5_HAVE_PARALLEL") {
        &[
            "hbs needs a parallel (MPI) HDF5, but the one that was found is serial.",
            "On Debian or Ubuntu: apt install libhdf5-openmpi-dev. If libhdf5-dev is installed too,",
            "run `update-alternatives --config hdf5.pc`, or build with `make`, which picks the parallel one.",
            "On a cluster: load the parallel HDF5 module and set HDF5_DIR to its prefix.",
            "Then run `cargo clean --release -p hdf5-metno-sys` and build again.",
        ]
    } else {
        &[]
    };
    lines.iter().for_each(|line| println!("cargo::error={line}"));
}
