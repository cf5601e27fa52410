//! A and its adjoint, and what is known of the two.

use crate::prelude::*;
use crate::{Block, Factor, average};

/// A real symmetric matrix counts as Hermitian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symmetry {
    General,
    /// A = A*, so that V = U.
    Hermitian,
    /// A = Aᵀ, so that V = conj(U).
    Symmetric,
}

impl Symmetry {
    pub fn new(hermitian: bool, symmetric: bool, complex: bool) -> Self {
        match (hermitian, symmetric) {
            (false, false) => Self::General,
            (false, true) if complex => Self::Symmetric,
            _ => Self::Hermitian,
        }
    }

    /// Whether A = Aᵀ.
    pub fn has_equal_transpose(self, complex: bool) -> bool {
        self == Self::Symmetric || (self == Self::Hermitian && !complex)
    }

    /// The sides of a sketch: Ω and Y, and for a general matrix also Ψ and Z.
    pub fn sides(self) -> usize {
        if self == Self::General { 2 } else { 1 }
    }

    /// The conjugate transpose, or for a symmetric matrix the transpose. It makes V* of the last side's basis.
    #[inline]
    pub fn mirror<'a, T: Scalar>(self, of: impl Into<Factor<'a, T>>) -> Factor<'a, T> {
        let of = of.into();
        if self == Self::Symmetric { Factor { view: of.view.transpose(), ..of } } else { Factor::adjoint(of) }
    }

    /// Its mirror turns the interpolation of a box's rows into that of its columns. Most complex kernels are nearer to
    /// their transpose than to their adjoint, and so need fewer unknowns with that.
    pub fn of_skeletons(self) -> Self {
        if self == Self::Hermitian { self } else { Self::Symmetric }
    }

    /// Gives a diagonal block the symmetry exactly.
    pub fn impose<T: Scalar>(self, d: &mut Block<T>) {
        if self != Self::General {
            let mirrored = Block::copied(self.mirror(&*d));
            average(d, &mirrored);
        }
    }
}

/// A or its conjugate transpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A.
    Forward,
    /// A*.
    Adjoint,
}

impl Mode {
    /// `Adjoint` if the flag is set.
    pub fn adjoint_if(adjoint: bool) -> Self {
        if adjoint { Self::Adjoint } else { Self::Forward }
    }

    /// The other mode.
    pub fn flipped(self) -> Self {
        Self::adjoint_if(self == Self::Forward)
    }

    /// How a scalar factor of A appears in this mode.
    pub fn scalar<T: Scalar>(self, factor: T) -> T {
        if self == Self::Adjoint { factor.conjugate() } else { factor }
    }
}
