//! Refuses an HDF5 that will not do, with the remedy, before the compiler or the linker does so obscurely. And has what is
//! built remember where MPI and HDF5 are.

use std::path::{Path, PathBuf};

/// The folders of MPI's and HDF5's libraries, as the crates that link them find those, but for the system's own.
fn library_folders() -> Vec<PathBuf> {
    let mut folders = Vec::new();
    if let Some(include) =
        std::env::var_os("DEP_HDF5_INCLUDE").filter(|_| std::env::var_os("CARGO_FEATURE_BUNDLED_HDF5").is_none())
    {
        let beside = ["lib", "lib64"].map(|name| Path::new(&include).with_file_name(name));
        let listed = pkg_config::Config::new().cargo_metadata(false).probe("hdf5").map(|found| found.link_paths);
        let mut all = beside.into_iter().chain(listed.unwrap_or_default());
        folders.extend(all.find(|folder| folder.join("libhdf5.so").exists() || folder.join("libhdf5.dylib").exists()));
    }
    #[cfg(feature = "mpi")]
    folders.extend(build_probe_mpi::probe().map(|found| found.lib_paths).unwrap_or_default());
    let is_systems = |folder: &PathBuf| {
        let is_multiarch = |part: &Path| part.to_string_lossy().contains("-linux-");
        ["/usr/lib", "/usr/lib64", "/lib", "/lib64"]
            .iter()
            .any(|root| folder.strip_prefix(root).is_ok_and(|rest| rest.as_os_str().is_empty() || is_multiarch(rest)))
    };
    folders.into_iter().filter_map(|folder| folder.canonicalize().ok()).filter(|folder| !is_systems(folder)).collect()
}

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
    ["MPICC", "MPI_PKG_CONFIG", "CRAY_MPICH_DIR"]
        .iter()
        .for_each(|name| println!("cargo::rerun-if-env-changed={name}"));
    let folders = library_folders();
    folders.iter().for_each(|folder| println!("cargo::rustc-link-arg=-Wl,-rpath,{}", folder.display()));
    // The crates that depend on this one get them as DEP_HBS_RPATH.
    println!("cargo::metadata=rpath={}", std::env::join_paths(&folders).unwrap_or_default().display());
}
