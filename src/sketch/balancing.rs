//! The scales with which a sketch is drawn: the caller's, or those that a few products find.

use super::{Batch, Sampler};
use crate::dense::Block;
use crate::error::{bad_input, require};
use crate::operator::{Balance, MODES, Spread, Way, add_row_sizes};
use crate::options::{BALANCE, BALANCE_BY, COLUMN_LIMIT};
use crate::scalar::binade;
use crate::{Layout, Number, Options, Result};

/// The vectors of a round, for each side. They give a row's norm to a quarter.
const COLUMNS: usize = 8;
/// The most products of all rounds.
pub(crate) const BALANCING_PRODUCTS: usize = 32;
/// Rows are left alone if their sizes have no more than this deviation and width, in bits. The estimate's own noise has
/// 0.4, and in a billion rows 7.
const EVEN: [f64; 2] = [0.6, 8.0];
/// The largest ratio of two scales, whose square must not overflow.
const WIDEST: f64 = 1e140;

/// A round of products: the sizes of the rows of each side's samples, from so many columns.
struct Round {
    sizes: Vec<Vec<f64>>,
    columns: usize,
}

/// All methods but the plain ones are collective, and batches have the caller's rows.
pub(crate) struct Balancing {
    layout: Layout,
    /// Nothing if the operator stays as it is.
    pub balance: Option<Balance>,
    round: Option<Round>,
    pub products: usize,
}

/// With the least between 1 and 2, so that the largest rows keep their size. Collective.
fn normalized(layout: &Layout, scales: Vec<f64>) -> std::sync::Arc<[f64]> {
    let unit = binade(layout.comm().reduce(scales.iter().copied().fold(f64::INFINITY, f64::min), f64::min));
    scales.into_iter().map(|scale| (scale / unit).min(WIDEST)).collect()
}

impl Balancing {
    /// `saved` is what an earlier run has found for the same sketch.
    pub fn new(layout: &Layout, options: &Options, sides: usize, saved: Option<&Balance>) -> Result<Self> {
        let mut this = Self { layout: layout.clone(), balance: None, round: None, products: 0 };
        if let Some(scales) = &options.balance_by {
            require!(!options.balance, "{BALANCE} finds scales, and some are given too; keep one.");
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
            let scales = normalized(layout, scales.iter().map(|scale| scale.abs()).collect());
            this.balance = Some(Balance([scales.clone(), scales]));
        } else if options.balance {
            this.balance = saved.cloned();
            this.round = saved.is_none().then(|| this.new_round(sides));
        }
        Ok(this)
    }

    fn new_round(&self, sides: usize) -> Round {
        Round { sizes: vec![vec![0.0; self.layout.rows()]; sides], columns: 0 }
    }

    /// The columns that this round still needs; 0 once the scales are known.
    pub fn wanted(&self) -> usize {
        self.round.as_ref().map_or(0, |round| COLUMNS - round.columns)
    }

    /// The next vectors, which no sketch has.
    pub fn draw<T: Number>(&self, sampler: &Sampler, width: usize) -> Batch<T> {
        let first = COLUMN_LIMIT + self.products / sampler.symmetry.sides();
        Batch { first_column: first - COLUMN_LIMIT, random: false, ..sampler.draw(first..first + width) }
    }

    /// Turns the test vectors of L A R into those for A. Returns the former, for [`Balancing::restore`].
    pub fn lend<T: Number>(&self, batch: &mut Batch<T>) -> Vec<Block<T>> {
        let Some(balance) = &self.balance else { return Vec::new() };
        let lend = |([test, _], mode): (&mut [Block<T>; 2], crate::Mode)| {
            let mut original = Block::tall(test.rows(), test.cols());
            crate::dense::copy(original.view_mut(), &*test);
            balance.scale(mode.flipped(), Way::There, test.view_mut());
            original
        };
        batch.sides.iter_mut().zip(MODES).map(lend).collect()
    }

    /// Turns the products of A into those of L A R.
    pub fn restore<T: Number>(&self, batch: &mut Batch<T>, originals: Vec<Block<T>>) {
        let Some(balance) = &self.balance else { return };
        for (([test, sample], mode), original) in batch.sides.iter_mut().zip(MODES).zip(originals) {
            *test = original;
            balance.scale(mode, Way::There, sample.view_mut());
        }
    }

    /// Takes the restored products of [`Balancing::draw`]. After a round it divides the more uneven side by its sizes, or
    /// with a symmetry both by their roots.
    pub fn take<T: Number>(&mut self, batch: &Batch<T>) {
        let Some(mut round) = self.round.take() else { return };
        round.sizes.iter_mut().zip(&batch.sides).for_each(|(sums, [_, sample])| add_row_sizes(sums, sample.view()));
        let (sides, comm) = (round.sizes.len(), self.layout.comm());
        (round.columns, self.products) = (round.columns + batch.width(), self.products + sides * batch.width());
        if round.columns < COLUMNS {
            return self.round = Some(round);
        }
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
        scales[side] = normalized(&self.layout, scales[side].iter().zip(sizes).map(raised).collect());
        scales[1] = scales[sides - 1].clone();
        self.balance = Some(Balance(scales));
        self.round = (self.products < BALANCING_PRODUCTS).then(|| self.new_round(sides));
    }
}
