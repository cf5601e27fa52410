//! The paper's test operators, and a Helmholtz equation, with fast products.

mod contour;
mod kernels;
mod nystrom;

use crate::Matrix;
use crate::operator::{ByColumns, Product, Schur, Triplets};
use crate::prelude::*;
use contour::Contour;
use kernels::{CombinedField, DoubleLayer, SingleLayer};
use nystrom::skeletonize;

/// Grid columns on each side of the separator in section 5.3.
const SUBDOMAIN_WIDTH: usize = 25;

/// The measured memory for each unknown. That of `frontal` is needed on every process, and the others are shared out.
pub(crate) const FRONTAL_BYTES: f64 = 25e3;
pub(crate) const BIE_BYTES: f64 = 1100.0;
pub(crate) const NTD_BYTES: f64 = 4800.0;
pub(crate) const HELMHOLTZ_BYTES: f64 = 4000.0;

/// Checks a contour's size, and that its skeletons, of about `bytes` for each unknown, fit. Collective.
fn contour(comm: &Comm, size: usize, bytes: f64) -> Result<Contour> {
    Layout::check_size(size)?;
    let own = bytes * size as f64 / comm.processes() as f64;
    comm.check_memory(own, "this problem", "Use a smaller size, or more hosts.")?;
    Ok(Contour::new(size))
}

/// The corrections reach six points to each side, which must be distinct.
fn check_corrections(size: usize) -> Result<()> {
    ensure!(size >= 13, "the size is {size}; the Kapur-Rokhlin quadrature needs at least 13 points.")
}

/// Section 5.1: I/2 plus the double layer with the paper's factor 1/(4π), on r(t) = 1 + 0.3 cos 5t. Collective.
pub fn bie(comm: &Comm, size: usize) -> Result<Matrix<f64>> {
    skeletonize(comm, contour(comm, size, BIE_BYTES)?, DoubleLayer::Paper)
}

/// Section 5.2: the Neumann-to-Dirichlet map S (I/2 + D*)⁻¹ on the same contour. Collective.
pub fn ntd(comm: &Comm, size: usize) -> Result<Product<'static, f64>> {
    check_corrections(size)?;
    let contour = contour(comm, size, NTD_BYTES)?;
    let single = skeletonize(comm, contour.clone(), SingleLayer)?;
    let double = skeletonize(comm, contour, DoubleLayer::Adjoint)?;
    Product::new(vec![Box::new(single), Box::new(double.factor(0.0)?)])
}

/// The combined-field operator I/2 + D − ikS of the exterior Dirichlet problem, on the same contour. Collective.
pub fn helmholtz(comm: &Comm, size: usize, wavenumber: f64) -> Result<Matrix<c64>> {
    check_corrections(size)?;
    require!((1e-6..=1e6).contains(&wavenumber), "the wavenumber is {wavenumber}; it must be from 1e-6 to 1e6.");
    skeletonize(comm, contour(comm, size, HELMHOLTZ_BYTES)?, CombinedField { wavenumber })
}

/// Section 5.3: the Schur complement of the five-point Laplacian on an N × 51 grid onto its middle column. Collective.
pub fn frontal<T: Scalar>(comm: &Comm, size: usize) -> Result<ByColumns<Schur<T>>> {
    Layout::check_size(size)?;
    let remedy = "Use a smaller size, or fewer processes a host and more threads.";
    comm.check_memory(FRONTAL_BYTES * (T::FLOATS * size) as f64, "this problem", remedy)?;
    let width = 2 * SUBDOMAIN_WIDTH + 1;
    let mut entries: Triplets<T> = Vec::with_capacity(5 * width * size);
    for at in 0..width * size {
        entries.push((at, at, T::ONE * 4.0));
        let neighbours = [(at % width + 1 < width).then_some(at + 1), (at / width + 1 < size).then_some(at + width)];
        entries.extend(neighbours.into_iter().flatten().flat_map(|other| [(at, other, -T::ONE), (other, at, -T::ONE)]));
    }
    let separator: Vec<usize> = (0..size).map(|row| row * width + SUBDOMAIN_WIDTH).collect();
    Schur::new(comm, width * size, entries, &separator)
}
