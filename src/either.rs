//! A real or a complex thing, for front ends that learn the scalar type at run time.

/// One of two types, for `f64` and for `c64`.
#[derive(Clone)]
pub enum Either<R, C> {
    /// The real one.
    Real(R),
    /// The complex one.
    Complex(C),
}

/// Evaluates the same expression for whichever side of an [`Either`] is there. With `map`, the result
/// is an `Either` again. With `if`, it makes one: the complex side if the condition holds.
#[macro_export]
macro_rules! either {
    (if $is_complex:expr => $body:expr) => {
        if $is_complex { $crate::Either::Complex($body) } else { $crate::Either::Real($body) }
    };
    ($value:expr, $inner:pat => $body:expr) => {
        match $value {
            $crate::Either::Real($inner) => $body,
            $crate::Either::Complex($inner) => $body,
        }
    };
    (map $value:expr, $inner:pat => $body:expr) => {
        match $value {
            $crate::Either::Real($inner) => $crate::Either::Real($body),
            $crate::Either::Complex($inner) => $crate::Either::Complex($body),
        }
    };
}

impl<R, C> Either<R, C> {
    /// The same side, borrowed.
    pub fn as_ref(&self) -> Either<&R, &C> {
        either!(map self, inner => inner)
    }

    /// Whether it is the complex one.
    pub fn is_complex(&self) -> bool {
        matches!(self, Self::Complex(_))
    }
}
