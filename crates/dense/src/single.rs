//! The product of a real matrix in single precision with one vector, in double. Memory is its limit, so nothing is widened beforehand.

use crate::vectorized;

/// The columns that are taken together, and the partial sums of a dot product.
const COLUMNS: usize = 4;
const SUMS: usize = 8;

/// y += factor A x, or with the transpose. A lies by columns.
#[inline(never)]
pub fn add_single_product(y: &mut [f64], factor: f64, (a, is_transposed): (&[f32], bool), x: &[f64]) {
    assert!(a.len() == x.len() * y.len(), "shapes of a product");
    vectorized(
        #[inline(always)]
        || {
            let (rows, cols) = if is_transposed { (x.len(), y.len()) } else { (y.len(), x.len()) };
            let (whole, column) = (cols - cols % COLUMNS, |j: usize| &a[j * rows..][..rows]);
            for j in (0..whole).step_by(COLUMNS) {
                let some = [column(j), column(j + 1), column(j + 2), column(j + 3)];
                if is_transposed { dots(&mut y[j..], factor, some, x) } else { combine(y, factor, some, &x[j..]) }
            }
            for j in whole..cols {
                if is_transposed {
                    dots(&mut y[j..], factor, [column(j)], x)
                } else {
                    combine(y, factor, [column(j)], &x[j..])
                }
            }
        },
    )
}

#[inline(always)]
#[allow(clippy::needless_range_loop)]
fn combine<const N: usize>(y: &mut [f64], factor: f64, columns: [&[f32]; N], x: &[f64]) {
    let mut by = [0.0; N];
    for j in 0..N {
        assert!(columns[j].len() == y.len());
        by[j] = x[j] * factor;
    }
    for i in 0..y.len() {
        let mut sum = y[i];
        for j in 0..N {
            sum += f64::from(columns[j][i]) * by[j];
        }
        y[i] = sum;
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop)]
fn dots<const N: usize>(y: &mut [f64], factor: f64, columns: [&[f32]; N], x: &[f64]) {
    let ((runs, last), mut sums) = (x.as_chunks::<SUMS>(), [[0.0; SUMS]; N]);
    for (at, x) in runs.iter().enumerate() {
        for j in 0..N {
            let run = &columns[j].as_chunks::<SUMS>().0[at];
            for i in 0..SUMS {
                sums[j][i] += f64::from(run[i]) * x[i];
            }
        }
    }
    for j in 0..N {
        let [a, b, c, d, e, f, g, h] = sums[j];
        let mut sum = ((a + e) + (c + g)) + ((b + f) + (d + h));
        for i in 0..last.len() {
            sum += f64::from(columns[j][SUMS * runs.len() + i]) * last[i];
        }
        y[j] += sum * factor;
    }
}
