//! Fuzzing of the parsers. Whatever the bytes, the outcome is a fault or an array that can be read whole.

use std::path::Path;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::content::{Budget, Content};
use super::open::{Found, Purpose, parse};
use super::points::{Choice, Points};
use super::text::decode;
use crate::formats::places::PointsAt;
use crate::prelude::*;

/// Seeded, so that a failure repeats. `PROPTEST_CASES` asks for a longer hunt.
fn config() -> Config {
    let cases = std::env::var("PROPTEST_CASES").ok().and_then(|cases| cases.parse().ok()).unwrap_or(10000);
    let rng_seed = RngSeed::Fixed(1);
    Config { cases, rng_seed, failure_persistence: None, max_global_rejects: cases, ..Config::default() }
}

fn found(bytes: &[u8], name: &str, purpose: Purpose) -> Option<Found> {
    parse(Content::from(bytes.to_vec()), Path::new(name), None, purpose, &Budget::new(1e7)).ok()
}

/// Reads the bytes as an array, as four points and as edges, and tells whether any worked.
fn is_read(bytes: &[u8], name: &str, purpose: Purpose) -> bool {
    let points = found(bytes, name, purpose)
        .and_then(|found| Points::new(found, &Choice::default(), Some(4), &Budget::new(1e7)).ok());
    let edges = Choice { at: Some(PointsAt::Edges), ..Choice::default() };
    let edges = found(bytes, name, purpose).and_then(|found| Points::new(found, &edges, None, &Budget::new(1e7)).ok());
    let plain = found(bytes, name, purpose).and_then(|found| found.into_array().ok());
    let arrays = [plain, points.map(|points| points.array), edges.map(|edges| edges.array)];
    let named = arrays.into_iter().flatten().filter_map(|array| array.named(name.into()).ok());
    let small = named.filter(|array| array.rows.max(array.cols) < 300);
    small.map(|array| assert_eq!(array.read_unchecked::<c64>(0..array.rows).unwrap().cols(), array.cols)).count() > 0
}

/// A small file of each format.
fn samples() -> Vec<(String, Vec<u8>)> {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/data/formats")).unwrap();
    let read = |file: std::fs::DirEntry| (file.file_name().into_string().unwrap(), std::fs::read(file.path()).unwrap());
    let mut all: Vec<_> = folder.flatten().map(read).collect();
    all.sort();
    all
}

#[test]
fn the_samples_are_read() {
    assert!(samples().len() > 15);
    samples()
        .iter()
        .for_each(|(name, bytes)| assert!(is_read(bytes, name, Purpose::Matrix(Symmetry::Symmetric)), "{name}"));
}

/// Bytes that sizes, counts, types and indices are made of.
fn patch() -> impl Strategy<Value = Vec<u8>> {
    let words: [&[u8]; 10] = [
        b"",
        b"\0",
        b"\xff\xff\xff\x7f",
        b"\xff\xff\xff\xff",
        b"0",
        b"-1",
        b"99999999999999999",
        b"\n",
        b" ",
        "é".as_bytes(),
    ];
    prop_oneof![
        select(words.map(<[u8]>::to_vec).to_vec()),
        (0..20u8).prop_map(|byte| vec![byte]),
        any::<u8>().prop_map(|byte| vec![byte])
    ]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn damaged_files(
        (name, mut bytes) in select(samples()),
        changes in prop::collection::vec((any::<Index>(), patch(), 0..8), 1..4),
    ) {
        for (at, patch, how) in changes {
            let at = at.index(bytes.len() + 1);
            let replaced = match how { 0 => bytes.len(), 1 => 0, 2 => 1, _ => patch.len() };
            bytes.splice(at..bytes.len().min(at + replaced), patch);
        }
        is_read(&bytes, &name, Purpose::Matrix(Symmetry::Symmetric));
    }

    #[test]
    fn noise_as_a_table(text in "([-+0-9.,;\t \n\"()eDijx#%−é\\[]|1,5|\n,0|#N/A|id|\n){0,40}", purpose in select(vec![0, 1])) {
        is_read(text.as_bytes(), "x.csv", [Purpose::Indices, Purpose::Vectors][purpose]);
    }

    #[test]
    fn noise_as_matrix_market(
        banner in "%%MatrixMarket matrix (array|coordinate) (real|complex|pattern) (general|symmetric|skew-symmetric|hermitian)",
        sizes in "([0-3]|9{19}|9{12}) [0-3]( [0-3])?",
        body in "(([0-3]|1|-1|1.5|nan|é)( [0-3]){0,3}\n){0,4}",
    ) {
        is_read(format!("{banner}\n{sizes}\n{body}").as_bytes(), "x.mtx", Purpose::Matrix(Symmetry::Symmetric));
    }

    #[test]
    fn any_bytes_decode_to_unix_lines(bytes: Vec<u8>) {
        is_read(&bytes, "x", Purpose::Vectors);
        prop_assert!(!decode(&bytes).contains('\r'));
    }
}

proptest! {
    // Each case has hundreds of numbers.
    #![proptest_config(Config { cases: config().cases / 10, ..config() })]

    #[test]
    fn written_numbers_come_back(values: Vec<[(f64, f64); 3]>, delimiter in "[,;\t ]", complex: bool) {
        prop_assume!(!values.is_empty());
        let number = |&(re, im): &(f64, f64)| if complex { format!("{re:e}{im:+e}j") } else { format!("{re:e}") };
        let text: String = values.iter().map(|row| row.iter().map(number).collect::<Vec<_>>().join(&delimiter) + "\n").collect();
        let array = parse(text.into_bytes().into(), Path::new("x"), None, Purpose::Vectors, &Budget::new(1e9)).unwrap().into_array().unwrap();
        prop_assert_eq!((array.rows, array.cols, array.complex), (values.len(), 3, complex));
        let block = array.read::<c64>(0..array.rows).unwrap();
        for (i, row) in values.iter().enumerate() {
            for (j, &(re, im)) in row.iter().enumerate() {
                prop_assert_eq!(block.col(j)[i], c64::new(re, if complex { im } else { 0.0 }));
            }
        }
    }
}
