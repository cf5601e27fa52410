//! Transfers in pieces of bounded size.

use crate::prelude::*;

/// Consecutive pieces of a range, of at most `length`.
pub fn pieces(range: std::ops::Range<usize>, length: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let length = length.max(1);
    range.clone().step_by(length).map(move |start| start..range.end.min(start + length))
}

/// The bytes that pass through memory at a time: enough for a file system's full speed.
pub fn buffer_bytes() -> usize {
    transfer_limit().min(16 << 20)
}
