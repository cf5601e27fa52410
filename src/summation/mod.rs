//! Sums Σⱼ K(tᵢ, sⱼ) xⱼ in O(N) time, by an H² matrix with interpolative bases on a tree of the targets and one of the sources.

mod basis;
mod build;
mod check;
mod entries;
mod fast;
mod function;
mod plain;
mod sum;

pub(crate) use build::{LEAST, Sites, Wish};
use entries::Entries;
pub(crate) use entries::{Callback, not_finite};
pub(crate) use function::{Function, Term};
pub(crate) use sum::{SHARPEST, Sum};
