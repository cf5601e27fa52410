//! The strong factorization, for surfaces, after Yesypenko and Martinsson (arXiv:2311.01451).
//!
//! A box meets all but its neighbours through a few combinations of its unknowns. A unitary Q puts those first, and
//! the others are eliminated against the box's neighbours. The fill-in lives only in the samples, where later boxes
//! compress it. So A = Q L ⋯ P ⋯ U Q*, with a block P for each box, and every factor is easy to invert.
//! A skeletonization gives the same form, with an interpolation in the place of Q.

mod crown;
mod eliminate;
mod factor;
mod piece;
mod step;
mod stored;
mod substitute;

pub(crate) use factor::{Sizes, factor};
pub(crate) use step::{Blocks, Kind, ROOMY, ROUGH, Shape, Step};
pub(crate) use stored::{Held, Kept};

use std::sync::Arc;

use crate::accuracy::Accuracy;
use crate::geometry::{Atlas, Neighbours};
use crate::matrix::{Extent, Factored, Figures, Form, Representation, Root, Solving};
use crate::operator::{Balance, InOrder, Use, Way, combine};
use crate::options::{HERMITIAN, TOL};
use crate::prelude::*;
use crate::{Warning, WarningKind};

/// What to do about a singular root.
pub(crate) const SHIFT_IT: &str = "With one of 1e-8 times its norm, a solve that iterates with the operator itself still finds a \
                                   solution, if there is one.";

/// What is known of a strong factorization beside its steps.
#[derive(Clone, Copy)]
pub(crate) struct Summary<T> {
    pub symmetry: Symmetry,
    /// The factors are those of (A + `shift` · I) / `unit`.
    pub shift: T,
    pub unit: f64,
    pub determinant: Determinant<T>,
}

pub(crate) struct Strong<T> {
    pub partition: Partition,
    /// For each of this process's nodes, in pre-order.
    pub steps: Vec<Step<T>>,
    pub summary: Summary<T>,
    /// Whether it comes from entries, and whether all its pivots are Cholesky factors, so that it is W W*.
    pub is_skeleton: bool,
    pub is_definite: bool,
    /// The steps are those of L (A + σI) R, if there is this.
    pub balance: Option<Balance>,
    /// The points of one from entries, for another shift. A file does not have them.
    pub atlas: Option<Arc<Atlas>>,
    /// From the root down, with the neighbours that the steps use.
    levels: Vec<Neighbourhood>,
    /// On several processes, if the top boxes are small: the level from which process 0 substitutes alone, and there its copy of them.
    crown: Option<(usize, Option<Box<Self>>)>,
}

impl<T: Scalar> Strong<T> {
    /// Collective.
    pub fn new(partition: &Partition, steps: Vec<Step<T>>, summary: Summary<T>) -> Self {
        let level = |boxes: &Boxes| {
            let shapes = || boxes.nodes.iter().map(|node| &steps[partition.slot(node)].shape);
            let used = |shape: &Shape| shape.used().map(|(number, _)| number).collect();
            (shapes().map(used).collect(), shapes().map(|shape| shape.colour).collect())
        };
        let is_skeleton = steps.iter().any(|step| step.shape.kind != Kind::Rotated);
        let is_definite = steps.iter().all(|step| step.shape.kind == Kind::Definite || step.shape.gone() == 0);
        let own = (is_skeleton, is_definite, crown::scalars(partition, &steps, summary.symmetry));
        let levels = partition.levels();
        let lists = levels.iter().map(level).unzip();
        let (levels, (is_skeleton, is_definite, top)) =
            Neighbourhood::of_levels(levels, lists, own, &|a, b| (a.0 || b.0, a.1 && b.1, a.2 + b.2));
        let crown = crown::gathered(partition, &steps, top)
            .map(|(level, own)| (level, own.map(|(partition, steps)| Box::new(Self::new(&partition, steps, summary)))));
        let partition = partition.clone();
        Self { partition, steps, summary, is_skeleton, is_definite, balance: None, atlas: None, levels, crown }
    }

    /// From the steps of A / `unit`, each with the determinant of its pivot if it has one. Collective.
    pub fn of_steps(
        partition: &Partition,
        mut steps: Vec<(Step<T>, Option<Determinant<T>>)>,
        symmetry: Symmetry,
        unit: f64,
    ) -> Self {
        let determinant = partition.up(&mut steps, |_, (_, own), children: Option<[Determinant<T>; 2]>| {
            children.into_iter().flatten().fold(own.unwrap_or((T::ONE, 0.0)), |a, b| (a.0 * b.0, a.1 + b.1))
        });
        let (sign, log) = partition.comm.broadcast(determinant);
        let sign = if symmetry == Symmetry::Hermitian { T::ONE * sign.to_c64().re } else { sign };
        let determinant = (sign * (1.0 / sign.modulus()), log + partition.tree().size() as f64 * unit.ln());
        let steps = steps.into_iter().map(|(step, _)| step).collect();
        Self::new(partition, steps, Summary { symmetry, shift: T::ZERO, unit, determinant })
    }

    /// The same with its steps in single precision, as far as they allow. Collective.
    pub fn narrowed(self) -> Self {
        let Self { partition, steps, summary: Summary { symmetry, determinant: (sign, log), unit, .. }, .. } = self;
        let narrow = |step: Step<T>| {
            let mut change = (T::ONE, 0.0);
            (Step::rounded(&step.shape, symmetry, &step.data, &mut change).unwrap_or(step), Some(change))
        };
        let mut this = Self::of_steps(&partition, partition.comm.map(steps, narrow), symmetry, 1.0);
        let change = this.summary.determinant;
        (this.summary.unit, this.summary.determinant) = (unit, (sign * change.0, log + change.1));
        this
    }

    /// The neighbours that it was made with, for another factorization on the same points.
    pub fn neighbours(&self) -> Neighbours {
        let list = |node| self.steps[self.partition.slot(node)].shape.near.iter().map(|near| near.0).collect();
        Neighbours(self.levels.iter().map(|level| level.boxes.nodes.iter().map(list).collect()).collect())
    }

    /// The least and the largest rank of a box, apart from the root. They differ by pivots that were passed on. Collective.
    pub fn ranks(&self) -> [usize; 2] {
        let shapes = self.partition.nodes().zip(&self.steps).filter(|(node, _)| !node.is_root()).map(|(_, s)| &s.shape);
        let ranks = shapes.filter(|shape| shape.gone() > 0).map(|shape| [shape.kept; 2]);
        let widen = |a: [usize; 2], b: [usize; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        let [least, most] = self.partition.comm.reduce(ranks.fold([usize::MAX, 0], widen), widen);
        [least.min(most), most]
    }
}

/// It stands for A, without the shift that it has factored.
impl<T: Scalar> InOrder<T> for Strong<T> {
    fn partition(&self) -> &Partition {
        &self.partition
    }

    fn symmetry(&self) -> Symmetry {
        self.summary.symmetry
    }

    fn multiply_in_order(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) {
        self.multiply(mode, x, y.rb_mut());
        if self.summary.shift != T::ZERO {
            combine(y, T::ONE, -mode.scalar(self.summary.shift), x);
        }
    }
}

impl<T: Scalar> Representation<T> for Strong<T> {
    fn extent(&self) -> Extent {
        let of = |shape: &Shape| shape.scalars(self.summary.symmetry).div_ceil(1 + usize::from(shape.is_single));
        let rank = |node: Node, shape: &Shape| if node.is_root() || shape.gone() == 0 { 0 } else { shape.kept };
        let nodes = self.partition.nodes().zip(&self.steps);
        Extent::of(&self.partition.comm, nodes.map(|(node, step)| (of(&step.shape), rank(node, &step.shape))))
    }

    fn to_complex(&self) -> Form<c64> {
        let Summary { symmetry, shift, unit, determinant: (sign, log) } = self.summary;
        let summary = Summary { symmetry, shift: shift.to_c64(), unit, determinant: (sign.to_c64(), log) };
        let steps = self.steps.iter().map(Step::to_complex).collect();
        let (balance, atlas) = (self.balance.clone(), self.atlas.clone());
        Arc::new(Strong { balance, atlas, ..Strong::new(&self.partition, steps, summary) })
    }

    fn unbalanced(mut self: Arc<Self>, balance: &Balance) -> Form<T> {
        let this = Arc::get_mut(&mut self).expect("it is new");
        this.summary.determinant.1 -= balance.log_determinant(&this.partition);
        this.balance = Some(balance.clone());
        self
    }

    fn factors(self: Arc<Self>) -> Option<Factored<T>> {
        Some(self)
    }

    fn warning(&self, accuracy: &Accuracy, cause: Option<String>) -> (WarningKind, Option<Warning>) {
        (WarningKind::PoorInverse, Warning::poor_inverse(accuracy, self.is_skeleton, cause))
    }
}

impl<T: Scalar> Solving<T> for Strong<T> {
    fn figures(&self) -> Figures<T> {
        let Summary { shift, unit, determinant, .. } = self.summary;
        Figures { method: "strong", own_shift: shift, unit, determinant }
    }

    fn solve(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> bool {
        let sweep = |b: MatRef<'_, T>, x: MatMut<'_, T>| self.sweep(mode, [Use::Solve; 2], b, x);
        Balance::if_any(self.balance.as_ref(), (mode.flipped(), Way::There), b, x.rb_mut(), sweep);
        largest(x.rb()).is_finite()
    }

    fn root(self: Arc<Self>) -> Result<Option<Root<T>>> {
        if !self.is_skeleton {
            return Ok(None);
        }
        require!(
            self.symmetry() == Symmetry::Hermitian,
            "a Cholesky factor needs a Hermitian matrix. If this is one, skeletonize it with {HERMITIAN}."
        );
        if !self.is_definite {
            return Err(Error::Singular(format!(
                "the strong factorization is not positive definite, as a Cholesky factor needs. If the operator is, what was \
                 dropped has cost it that: lower {TOL}, or add a shift."
            )));
        }
        Ok(Some(Arc::new(move |uses, x, y| self.sweep(Mode::Forward, uses, x, y))))
    }
}
