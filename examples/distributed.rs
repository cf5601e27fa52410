//! A direct solver from a product of your own, in Rust: `mpirun -n 3 target/release/examples/distributed`.

use hbs::faer::{Mat, MatMut, MatRef};
use hbs::operator::{ByColumns, Function};
use hbs::{Comm, Layout, Mpi, Operator, Options};

const SIZE: usize = 10_000;

fn main() -> hbs::Result<()> {
    let mpi = Mpi::init()?;
    let layout = Layout::even(&mpi.world(), SIZE);

    // The product is serial code, so each process gets some whole columns.
    let stencil = |_, x: MatRef<'_, f64>, mut y: MatMut<'_, f64>| {
        for (i, j) in (0..x.ncols()).flat_map(|j| (0..SIZE).map(move |i| (i, j))) {
            y[(i, j)] = 3.0 * x[(i, j)] - x[((i + 1) % SIZE, j)] - x[((i + SIZE - 1) % SIZE, j)];
        }
        Ok(())
    };
    let operator = ByColumns::new(Function::new(&Layout::even(&Comm::serial(), SIZE), stencil).hermitian(), &layout)?;

    let mut options = Options::tolerance(1e-12);
    options.hermitian = true;
    let matrix = hbs::compress(&operator, &options)?;

    let (b, mut x) = (Mat::ones(operator.layout().rows(), 1), Mat::zeros(layout.rows(), 1));
    matrix.factor(0.0)?.solve(b.as_ref(), x.as_mut())?;
    if layout.comm().process() == 0 {
        println!("error {:.1e}", (x - b).norm_max());
    }
    Ok(())
}
