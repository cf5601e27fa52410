//! The formats in which users keep matrices, vectors, points and indices.

mod array;
mod market;
mod npy;
mod number;
mod result;
mod text;

pub(crate) use array::Array;
pub(crate) use number::parse_number;
pub(crate) use result::ResultFile;
pub(crate) use text::read_text;

#[cfg(test)]
mod tests {
    use proptest::test_runner::{Config, RngSeed};

    /// Seeded, so that a failure repeats. `PROPTEST_CASES` asks for a longer hunt.
    pub fn config() -> Config {
        let cases = std::env::var("PROPTEST_CASES").ok().and_then(|cases| cases.parse().ok()).unwrap_or(3000);
        Config {
            cases,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            max_global_rejects: cases,
            ..Config::default()
        }
    }
}
