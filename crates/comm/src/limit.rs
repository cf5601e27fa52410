//! The size at which messages and file transfers are split.

/// The most bytes in one message or one file transfer; longer ones are split. MPI counts in 32 bits.
/// `HBS_TRANSFER_BYTES` lowers it, and must be the same on all processes.
pub fn transfer_limit() -> usize {
    const LIMIT: usize = 1 << 29;
    static BYTES: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| {
        std::env::var("HBS_TRANSFER_BYTES").ok().and_then(|text| text.parse().ok()).unwrap_or(LIMIT).clamp(16, LIMIT)
    });
    *BYTES
}
