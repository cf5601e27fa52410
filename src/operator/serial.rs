//! A serial operator that serves many processes, by whole columns.

use super::{BATCH, Operator, Relaid, coupling, pass_on};
use crate::prelude::*;

/// The most columns in a group.
pub(super) const GROUP: usize = 8;

/// Every process holds the whole operator, and multiplies some of the columns.
pub struct ByColumns<A> {
    whole: A,
    layout: Layout,
    /// Columns are dealt out in groups of this many, at fixed places, so that a column's product
    /// has the same bits on any process count.
    group: usize,
    /// The most groups that a process takes at a time.
    groups: usize,
}

impl<A> ByColumns<A> {
    /// `whole` lives on [`Comm::serial`](crate::Comm::serial), and `layout` has consecutive rows. Collective.
    pub fn new<T: Scalar>(whole: A, layout: &Layout) -> Result<Self>
    where
        A: Operator<T>,
    {
        let (comm, size) = (layout.comm(), whole.layout().size());
        let check = || {
            require!(layout.indices().is_none(), "a serial operator needs consecutive rows on each process.");
            require!(whole.layout().rows() == size, "a serial operator must hold all its rows on each process.");
            ensure!(size == layout.size(), "the serial operator has size {size}, and the layout {}.", layout.size())
        };
        comm.agree(check())?;
        let (group, groups) = (whole.batch().min(GROUP), comm.reduce(comm.threads(), usize::max));
        Ok(Self { whole, layout: layout.clone(), group, groups })
    }

    /// Like [`ByColumns::new`], for a layout that may be indexed. Collective.
    pub fn in_any_layout<T: Scalar>(whole: A, layout: &Layout) -> Result<Relaid<Self>>
    where
        A: Operator<T>,
    {
        Relaid::new(Self::new(whole, &layout.unlabelled())?, layout)
    }
}

impl<T: Scalar, A: Operator<T>> Operator<T> for ByColumns<A> {
    pass_on!(self => self.whole; is_stored, fill_entries);

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        let (comm, size) = (self.layout.comm(), self.layout.size());
        let (me, processes) = (comm.process(), comm.processes());
        if processes == 1 {
            return self.whole.multiply(mode, x, y);
        }
        self.layout.check_blocks(x, y.shape())?;
        let width = self.group * x.ncols().div_ceil(self.group * processes).clamp(1, self.groups);
        for first in (0..x.ncols()).step_by(width * processes) {
            let columns =
                |process: usize| x.ncols().min(first + process * width)..x.ncols().min(first + (process + 1) * width);
            let piece =
                |part: MatRef<'_, T>| if part.nrows() * part.ncols() == 0 { vec![] } else { vec![Block::kept(part)] };
            let (mut input, mut output) = (Block::tall(size, columns(me).len()), Block::tall(size, columns(me).len()));
            coupling(|| {
                let sent = (0..processes).map(|to| piece(x.get(.., columns(to)))).collect();
                for (from, pieces) in comm.exchange(sent).iter().enumerate() {
                    pieces.iter().for_each(|part| copy(input.view_mut().get_mut(self.layout.range_of(from), ..), part));
                }
            });
            comm.agree(if input.cols() == 0 {
                Ok(())
            } else {
                self.whole.multiply(mode, input.view(), output.view_mut())
            })?;
            coupling(|| {
                let back = (0..processes).map(|to| piece(output.view().get(self.layout.range_of(to), ..))).collect();
                for (from, pieces) in comm.exchange(back).iter().enumerate() {
                    pieces.iter().for_each(|part| copy(y.rb_mut().get_mut(.., columns(from)), part));
                }
            });
        }
        Ok(())
    }

    fn batch(&self) -> usize {
        BATCH.next_multiple_of(self.group * self.groups * self.layout.comm().processes())
    }
}
