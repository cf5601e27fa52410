//! The scales with which a sketch is drawn: the caller's, or those that a few products find.
//!
//! Unless the caller has decided, the sketch's own first columns tell whether it needs any, so an even operator pays nothing.

use super::{Batch, Sampler};
use crate::Options;
use crate::operator::{Balance, MODES, Spread, Way, add_row_sizes};
use crate::options::{BALANCE, BALANCE_BY, COLUMN_LIMIT};
use crate::prelude::*;

/// The vectors of a round, for each side. They give a row's norm to a quarter.
pub(crate) const COLUMNS: usize = 8;
/// The most products of all rounds.
pub(crate) const BALANCING_PRODUCTS: usize = 32;
/// Rows are left alone if their sizes have no more than this deviation and width, in bits. The estimate's own noise has
/// 0.4, and in a billion rows 7.
const EVEN: [f64; 2] = [0.6, 8.0];
/// Unasked, scales are only sought beyond these: if large rows typically exceed small ones 16 times, or some a million times.
const UNEVEN: [f64; 2] = [2.0, 20.0];
/// Scales that were not asked for are given up if they multiply the noise in the products by more than the first figure, and
/// so raise it above the second share of the tolerance. Without one, that counts as the third.
const NOISE: [f64; 3] = [10.0, 0.1, 1e-3];

/// A round of products: the sizes of the rows of each side's samples, and each side's test vectors and samples.
struct Round<T> {
    sizes: Vec<Vec<f64>>,
    blocks: Vec<[Block<T>; 2]>,
    columns: usize,
}

/// All methods but the plain ones are collective, and batches have the caller's rows.
pub(crate) struct Balancing<T> {
    layout: Layout,
    symmetry: Symmetry,
    /// Nothing if the operator stays as it is.
    pub balance: Option<Balance>,
    round: Option<Round<T>>,
    /// The columns of the caller's own that are to be watched, and the sizes of those of the dense matrix among them.
    watched: usize,
    widths: Vec<f64>,
    /// The most noise that scales may bring, if they were not asked for.
    tolerable: Option<f64>,
    /// The products so far, and the most in all.
    products: usize,
    limit: usize,
    /// Whether the caller has chosen the batches' width, and the products that this has cost beyond the watched ones.
    has_width: bool,
    surplus: usize,
}

impl<T: Scalar> Balancing<T> {
    /// `saved` is what an earlier run has found for the same sketch. Without a word from the caller, it watches so many of
    /// the first columns: those of a sketch, or all of the dense matrix.
    pub fn new(
        layout: &Layout,
        options: &Options,
        symmetry: Symmetry,
        saved: Option<&Balance>,
        watched: usize,
    ) -> Result<Self> {
        let mut this = Self {
            layout: layout.clone(),
            symmetry,
            balance: None,
            round: None,
            watched: 0,
            widths: Vec::new(),
            tolerable: None,
            products: 0,
            limit: BALANCING_PRODUCTS,
            has_width: options.batch.is_some(),
            surplus: 0,
        };
        if let Some(scales) = &options.balance_by {
            require!(options.balance != Some(true), "{BALANCE} finds scales, and some are given too; keep one.");
            let check = || {
                let (count, rows) = (scales.len(), layout.rows());
                require!(count == rows, "{BALANCE_BY} has {count} scales for {rows} unknowns.");
                scales.iter().position(|scale| !scale.is_normal()).map_or(Ok(()), |row| {
                    let (scale, index) = (scales[row], layout.index(row));
                    Err(bad_input!("{BALANCE_BY} has {scale} for unknown {index}; a scale must be finite, and not 0."))
                })
            };
            layout.comm().agree(check())?;
            // Signs change no norm.
            let scales = Balance::side(layout.comm(), scales.iter().map(|scale| scale.abs()).collect());
            this.balance = Some(Balance([scales.clone(), scales]));
        } else if options.balance != Some(false) {
            this.balance = saved.cloned();
            this.watched = if saved.is_none() && options.balance.is_none() { watched } else { 0 };
            this.tolerable =
                options.balance.is_none().then(|| NOISE[1] * options.asked_tolerance().unwrap_or(NOISE[2]));
            this.round = (this.watched > 0 || (saved.is_none() && options.balance.is_some())).then(|| this.new_round());
        }
        Ok(this)
    }

    fn new_round(&self) -> Round<T> {
        let (rows, sides) = (self.layout.rows(), self.symmetry.sides());
        let blocks = |_| [(); 2].map(|()| Block::with_room(rows, COLUMNS));
        Round { sizes: vec![vec![0.0; rows]; sides], blocks: (0..sides).map(blocks).collect(), columns: 0 }
    }

    /// The columns that this round still needs; 0 once the scales are known, and while it only watches.
    pub fn wanted(&self) -> usize {
        self.round.as_ref().filter(|_| self.watched == 0).map_or(0, |round| COLUMNS - round.columns)
    }

    /// The most columns that the caller's next batch should have, since they may be in vain.
    pub fn widest(&self) -> usize {
        let round = self.round.as_ref().filter(|_| self.watched > 0 && !self.has_width);
        round.map_or(usize::MAX, |round| self.watched - round.columns)
    }

    /// The products that the scales have cost.
    pub fn products(&self) -> usize {
        self.products + self.surplus
    }

    /// The next vectors, which no sketch has.
    pub fn draw(&self, sampler: &Sampler, width: usize) -> Batch<T> {
        let first = COLUMN_LIMIT + self.products / sampler.symmetry.sides();
        Batch { first_column: first - COLUMN_LIMIT, random: false, ..sampler.draw(first..first + width) }
    }

    /// Turns the test vectors of L A R into those for A. Returns the former, for [`Balancing::restore`].
    pub fn lend(&self, batch: &mut Batch<T>) -> Vec<Block<T>> {
        let Some(balance) = &self.balance else { return Vec::new() };
        let lend = |([test, _], mode): (&mut [Block<T>; 2], crate::Mode)| {
            let mut original = Block::tall(test.rows(), test.cols());
            copy(original.view_mut(), &*test);
            balance.scale(mode.flipped(), Way::There, test.view_mut());
            original
        };
        batch.sides.iter_mut().zip(MODES).map(lend).collect()
    }

    /// Turns the products of A into those of L A R.
    pub fn restore(&self, batch: &mut Batch<T>, originals: Vec<Block<T>>) {
        let Some(balance) = &self.balance else { return };
        for (([test, sample], mode), original) in batch.sides.iter_mut().zip(MODES).zip(originals) {
            *test = original;
            balance.scale(mode, Way::There, sample.view_mut());
        }
    }

    /// Adds a batch to the round, and returns the round if it has so many columns now.
    fn gather(&mut self, batch: &Batch<T>, columns: usize) -> Option<Round<T>> {
        let mut round = self.round.take()?;
        let width = batch.width().min(columns - round.columns);
        for ((sizes, blocks), side) in round.sizes.iter_mut().zip(&mut round.blocks).zip(&batch.sides) {
            add_row_sizes(sizes, side[1].view().subcols(0, width));
            for (to, from) in blocks.iter_mut().zip(side).filter(|_| columns <= COLUMNS) {
                copy(to.widen(width), from.view().subcols(0, width));
            }
        }
        round.columns += batch.width();
        self.round = Some(round);
        self.round.take_if(|round| round.columns >= columns)
    }

    /// Looks at one of the caller's own first batches. Returns whether the operator is uneven, so that all of them were in
    /// vain but for finding scales.
    pub fn watch(&mut self, batch: &Batch<T>) -> bool {
        let (comm, watched) = (self.layout.comm().clone(), self.watched);
        if watched == 0 {
            return false;
        } else if !batch.random {
            // The test vectors are those of the identity, which shows the columns without the adjoint.
            let own: Vec<f64> = batch.sides[0][1].view().col_iter().map(|column| largest(column.as_mat())).collect();
            self.widths.extend(comm.reduce(own, |a, b| a.into_iter().zip(b).map(|(a, b)| a.max(b)).collect()));
        }
        let Some(round) = self.gather(batch, watched) else { return false };
        self.watched = 0;
        let spreads =
            round.sizes.iter().map(|sizes| Spread::of(sizes).together(&comm)).chain([Spread::of(&self.widths)]);
        // Among a few columns, some row is small by chance.
        let is_uneven =
            |spread: &Spread| spread.deviation() > UNEVEN[0] || (watched >= COLUMNS && spread.width() > UNEVEN[1]);
        if !spreads.collect::<Vec<_>>().iter().any(is_uneven) {
            return false;
        }
        (self.products, self.surplus) = (watched * batch.sides.len(), (round.columns - watched) * batch.sides.len());
        if batch.random && watched == COLUMNS {
            self.tolerable = self.tolerable.map(|noise| noise.max(NOISE[0] * self.noise(&round)));
            self.conclude(round);
        } else {
            (self.round, self.limit) =
                (Some(self.new_round()), self.limit + if batch.random { 0 } else { self.products });
        }
        true
    }

    /// Takes the restored products of [`Balancing::draw`].
    pub fn take(&mut self, batch: &Batch<T>) {
        self.products += batch.sides.len() * batch.width();
        let Some(round) = self.gather(batch, COLUMNS) else { return };
        match self.tolerable.filter(|_| self.balance.is_some()) {
            // The small rows were only the noise of the large ones, as those of an FFT or an FMM can be.
            Some(tolerable) if self.noise(&round) > tolerable => self.balance = None,
            _ => self.conclude(round),
        }
    }

    /// How far Ψ* Y and Z* Ω differ, relative to their size. It is a power of two, so that the order of the sums hardly matters.
    fn noise(&self, Round { blocks, .. }: &Round<T>) -> f64 {
        let ([omega, y], [psi, z], comm) = (&blocks[0], &blocks[blocks.len() - 1], self.layout.comm());
        let (unit, mirror) = (binade(comm.reduce(largest(y.view()), f64::max)), |block| self.symmetry.mirror(block));
        let mut mismatch = product(mirror(Factor::from(psi)), y);
        sub_product(mismatch.view_mut(), mirror(z.into()), omega);
        let sum = |a: Block<T>, b: Block<T>| Block::from_fn(a.rows(), a.cols(), |i, j| a.col(j)[i] + b.col(j)[i]);
        let size = comm.reduce(frobenius(y.view()) / unit, f64::hypot) * (COLUMNS as f64).sqrt();
        binade(ratio(frobenius(comm.reduce(Block::kept(&mismatch), sum).view()) / unit, size))
    }

    /// After a round it divides the more uneven side by its sizes, or with a symmetry both by their roots.
    fn conclude(&mut self, round: Round<T>) {
        let (sides, comm) = (round.sizes.len(), self.layout.comm());
        let excess = |sizes: &Vec<f64>| {
            let spread = Spread::of(sizes).together(comm);
            (spread.deviation() / EVEN[0]).max(spread.width() / EVEN[1])
        };
        let excess: Vec<f64> = round.sizes.iter().map(excess).collect();
        let side = usize::from(excess[sides - 1] > excess[0]);
        if excess[side] <= 1.0 {
            return;
        }
        let sizes = &round.sizes[side];
        let most = comm.reduce(sizes.iter().copied().fold(0.0, f64::max), f64::max);
        let Balance(mut scales) =
            self.balance.take().unwrap_or_else(|| Balance([(); 2].map(|()| vec![1.0; sizes.len()].into())));
        let raised = |(scale, &size): (&f64, &f64)| {
            let ratio = if size > 0.0 { most / size } else { 1.0 };
            scale * if sides == 1 { ratio.sqrt() } else { ratio }
        };
        scales[side] = Balance::side(comm, scales[side].iter().zip(sizes).map(raised).collect());
        scales[1] = scales[sides - 1].clone();
        self.balance = Some(Balance(scales));
        self.round = (self.products + COLUMNS * sides <= self.limit).then(|| self.new_round());
    }
}
