//! From points and entries to a fast product that has passed its check, or to the verdict that the plain sum is better.

use std::sync::Arc;

use super::Entries;
use super::basis::Basis;
use super::check::ExactRows;
use super::fast::Fast;
use crate::geometry::{Cloud, FarField, Forest, Interactions, Ordered, Smoothness};
use crate::prelude::*;

/// The error on the exact rows must be so many times below the tolerance, since other rows and other vectors differ.
const SAFETY: f64 = 5.0;
/// A wish below the first is for what rounding allows. It is built as for the first, since a lower threshold keeps only noise, and
/// may miss that by the second factor. The plain sum is closer still, so it must pay off at once.
pub(crate) const LEAST: f64 = 1e-13;
const LENIENCE: f64 = 20.0;
/// A leaf may drop this share of that, and each level above it the second share of the one below.
const SHARE: [f64; 2] = [0.1, 0.85];
const ROUNDS: usize = 4;

/// For each digit: the points of the smallest leaf that is tried, and the least samples that a box hands down. A few rows of
/// a clustered cloud, which no check would find, are off by 30 times the others with half as many.
const LEAF: f64 = 8.0;
const SAMPLES: f64 = 22.0;
/// The samples for each point of a leaf.
const OVERSAMPLING: f64 = 3.5;
/// The leaves of each tree that try a size. It serves if their skeletons have at most this share of their points.
const PILOTS: usize = 16;
const SHRINKING: f64 = 0.8;
/// A cloud whose leaves have more blocks than this has too many dimensions for leaves of their size.
const MOST_BLOCKS: usize = 1500;
/// The leaves of a matrix that is kept whole.
const WHOLE: usize = 256;

/// The least that a build takes for a point and a digit, in the time of a simple entry; and the entries that it reads.
const LEAST_BUILD: [f64; 2] = [1500.0, 300.0];

/// Points, with a row for each of this process's consecutive rows.
#[derive(Clone)]
pub(crate) struct Sites {
    pub layout: Layout,
    pub points: Arc<Block<f64>>,
    /// Whether they are in the order of a tree already.
    pub is_ordered: bool,
}

/// What a fast product is built for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wish {
    pub tolerance: f64,
    /// The build must pay off within so many products.
    pub products: f64,
}

struct Builder<'a, T> {
    entries: Entries<'a, T>,
    /// What may be dropped of a row, in the mean.
    threshold: f64,
}

/// The sites are the targets, and then the sources unless they are the same. Nothing is returned if the plain sum is cheaper, or
/// nothing else is accurate. Collective.
#[inline(never)]
pub(super) fn build<T: Scalar>(entries: Entries<'_, T>, sites: &[Sites], wish: Wish) -> Result<Option<Fast<T>>> {
    let (wish, lenience) =
        if wish.tolerance < LEAST { (Wish { tolerance: LEAST, products: 1.0 }, LENIENCE) } else { (wish, 1.0) };
    let (layouts, digits): (Vec<&Layout>, _) =
        (sites.iter().map(|site| &site.layout).collect(), (-wish.tolerance.log10()).max(3.0));
    let points = layouts.iter().map(|layout| layout.size() as f64).sum::<f64>();
    let plain = layouts[0].size() as f64 * layouts[layouts.len() - 1].size() as f64;
    // What each point may cost.
    let mut budget = wish.products * plain * entries.cost() / points;
    if plain == 0.0 || budget <= digits * (LEAST_BUILD[0] + LEAST_BUILD[1] * entries.cost()) {
        return Ok(None);
    }
    let (sides, aim) = (ordered(sites)?, wish.tolerance / SAFETY);
    let exact = ExactRows::new(entries, &sides)?;
    let mut builder = Builder { entries, threshold: aim * exact.typical[0] };
    let (mut leaf_size, mut effort, mut rounds) = ((LEAF * digits) as usize, 1.0, 0);
    while rounds < ROUNDS {
        let forest = Forest::new(&sides, leaf_size)?;
        let leaves: usize = forest.sides.iter().map(|side| side.partition.tree().leaves()).sum();
        let size = points / leaves as f64;
        let samples = effort * (SAMPLES * digits).max(OVERSAMPLING * size);
        let Some(interactions) = Interactions::new(&forest, &entries.smoothness(), MOST_BLOCKS * leaves) else {
            leaf_size *= 2;
            continue;
        };
        let cost = builder.cost(size, samples, interactions.far as f64 / leaves as f64);
        if cost > budget || leaves == layouts.len() {
            break;
        }
        let mut far = FarField::new(&forest, &interactions, samples);
        if rounds == 0 && builder.try_leaves(&forest, &mut far)? > SHRINKING {
            leaf_size *= 2;
            continue;
        }
        let (bases, skeletons, outcome) = builder.skeletonize(&forest, far);
        let [all, starved] = count_entries((&forest, &interactions), (&bases, &skeletons), outcome)?;
        (budget, rounds) = (budget - cost, rounds + 1);
        if starved > all / 2.0 {
            effort *= 2.0;
            continue;
        } else if all * (2 / layouts.len()) as f64 > plain * 0.9 {
            break;
        }
        let mut fast = Fast::new((forest, interactions), (bases, skeletons), &layouts, entries)?;
        fast.error = exact.error(&fast)?;
        let excess = fast.error / aim;
        if excess <= lenience {
            return Ok(Some(fast));
        }
        builder.threshold /= 2.0 * excess.min(10.0);
        effort *= if excess > 4.0 { 2.0 } else { 1.3 };
    }
    Ok(None)
}

/// The plain sum, with all blocks kept. Collective.
pub(super) fn whole<T: Scalar>(entries: Entries<'_, T>, sites: &[Sites]) -> Result<Fast<T>> {
    let layouts: Vec<&Layout> = sites.iter().map(|site| &site.layout).collect();
    let (comm, bytes) =
        (layouts[0].comm(), layouts.iter().map(|layout| layout.size() as f64).product::<f64>() * size_of::<T>() as f64);
    let remedy =
        "No fast product met the tolerance. Ask for fewer digits, and check that the points are those of the entries.";
    comm.check_memory(bytes / comm.processes() as f64, "keeping all entries of this sum", remedy)?;
    let (forest, rough) = (
        Forest::new(&ordered(sites)?, WHOLE)?,
        Smoothness { kinks: vec![[0.0, f64::INFINITY]], ..Smoothness::EVERYWHERE },
    );
    let interactions = Interactions::new(&forest, &rough, usize::MAX).expect("there is no limit");
    let none = |points: &Cloud| (Basis::dropping(points.len()), Cloud::default());
    let found = forest.points.iter().map(none).unzip();
    Fast::new((forest, interactions), found, &layouts, entries)
}

/// Collective.
fn ordered(sites: &[Sites]) -> Result<Vec<Ordered>> {
    sites.iter().map(|own| Ordered::new(&own.layout, own.points.view(), own.is_ordered)).collect()
}

/// Those of all blocks on all processes, and of the blocks of boxes that have had too few samples. It also agrees
/// on the outcome. Collective.
fn count_entries<T: Scalar>(
    (forest, interactions): (&Forest, &Interactions),
    (bases, skeletons): (&[Basis<T>], &[Cloud]),
    outcome: Result<()>,
) -> Result<[f64; 2]> {
    let of_slot = |slot: usize| [(forest.points[slot].len(), false), (skeletons[slot].len(), bases[slot].is_starved)];
    let own: Vec<_> = (0..bases.len()).map(of_slot).collect();
    let foreign = forest.foreign(&own, interactions.blocks.iter().map(|block| block[1] / 2));
    let mut counts = [0u128; 2];
    for &[row, col] in &interactions.blocks {
        let Some(slot) = forest.slot(row / 2) else { continue };
        let [a, b] =
            [own[slot][row % 2], forest.slot(col / 2).map_or_else(|| foreign[&(col / 2)], |slot| own[slot])[col % 2]];
        counts[..1 + usize::from(a.1 || b.1)].iter_mut().for_each(|count| *count += (a.0 * b.0) as u128);
    }
    let counts = forest.comm().try_reduce(outcome.map(|()| counts), |a, b| Ok([a[0] + b[0], a[1] + b[1]]))?;
    Ok(counts.map(|count| count as f64))
}

impl<T: Scalar> Builder<'_, T> {
    /// What a build takes for each point, in the time of a simple entry, if a leaf has so many points and a box so many samples
    /// and far blocks. It is fitted to builds on planes, spheres and cubes: entries, decompositions, and thinning.
    fn cost(&self, size: f64, samples: f64, blocks: f64) -> f64 {
        let pool = blocks * size + samples;
        let read = pool.min(samples * self.entries.oversampling() as f64) * (self.entries.cost() + 0.7);
        5.0 * read + 20.0 * size * size.sqrt() * (T::FLOATS * T::FLOATS) as f64 + 1.6 * pool * samples / size
    }

    /// Decomposes these boxes of one tree, given the points of each. It may fail on this process alone.
    fn decompose(
        &self,
        (forest, far, side): (&Forest, &FarField<'_>, usize),
        nodes: &[Node],
        points: &(dyn Fn(usize, usize) -> Cloud + Sync),
    ) -> Result<Vec<(Basis<T>, Cloud)>> {
        let [targets, own] = [0, side].map(|side| &forest.sides[side]);
        let whole = self.threshold * (targets.order.size() as f64 / own.order.size() as f64).sqrt();
        let oversampling = self.entries.oversampling();
        let wanted = |at: usize| {
            let slot = own.slot(&nodes[at]);
            [points(at, slot), far.samples(slot, far.count(&nodes[at]).saturating_mul(oversampling))]
        };
        self.entries.read((forest.comm(), nodes.len(), side > 0), &wanted, &|at, clouds, columns| {
            let Node { len, height, .. } = nodes[at];
            let allowed = whole * (len as f64).sqrt() * SHARE[0] * SHARE[1].powi(height as i32);
            Basis::new(clouds, columns, allowed, far.count(&nodes[at]) / 2)
        })
    }

    /// The share of their points that a few leaves keep. Collective.
    fn try_leaves(&self, forest: &Forest, far: &mut FarField<'_>) -> Result<f64> {
        let has_pilot = |node: &Node| {
            // A pilot is a third of the way into its stretch, whose first leaf would be in a corner.
            let stride = ((1usize << (node.level + node.height)) / PILOTS).max(1);
            (stride + stride / 3 - node.first_leaf % stride) % stride < 1 << node.height
        };
        far.inherit(&has_pilot);
        let (mut kept, mut all) = (0.0, 0.0);
        for (number, side) in forest.sides.iter().enumerate() {
            let nodes: Vec<Node> = side.partition.nodes().filter(|node| node.is_leaf() && has_pilot(node)).collect();
            let found = self.decompose((forest, far, number), &nodes, &|_, slot| forest.points[slot].clone());
            let rows = nodes.iter().map(|node| node.len).sum::<usize>();
            let own = found.map(|found| [found.iter().map(|(_, skeleton)| skeleton.len()).sum(), rows]);
            let add = |a: [usize; 2], b: [usize; 2]| Ok([a[0] + b[0], a[1] + b[1]]);
            let ([ranks, rows], size) = (forest.comm().try_reduce(own, add)?, side.order.size() as f64);
            (kept, all) = (kept + size * ratio(ranks as f64, rows as f64), all + size);
        }
        Ok(kept / all)
    }

    /// The basis and the skeleton of each slot, from the leaves up, and this process's outcome. Collective.
    fn skeletonize(&self, forest: &Forest, mut far: FarField<'_>) -> (Vec<Basis<T>>, Vec<Cloud>, Result<()>) {
        far.inherit(&|_| true);
        let mut outcome = Ok(());
        let (mut bases, mut skeletons): (Vec<Basis<T>>, Vec<Cloud>) =
            forest.points.iter().map(|_| Default::default()).unzip();
        for (number, side) in forest.sides.iter().enumerate() {
            let mut children: Vec<[Cloud; 2]> = Vec::new();
            for boxes in side.partition.levels().iter().rev() {
                let points = |at: usize, slot: usize| {
                    children.get(at).map_or_else(|| forest.points[slot].clone(), Cloud::joined)
                };
                // After a failure a process only passes empty skeletons on.
                let found =
                    outcome.clone().and_then(|()| self.decompose((forest, &far, number), &boxes.nodes, &points));
                let found = found.map_err(|error| outcome = Err(error)).unwrap_or_default();
                for (at, (node, (mut basis, skeleton))) in boxes.nodes.iter().zip(found).enumerate() {
                    basis.left = children.get(at).map_or(0, |pair| pair[0].len());
                    (bases[side.slot(node)], skeletons[side.slot(node)]) = (basis, skeleton);
                }
                if !boxes.is_root() {
                    children = boxes.pair(boxes.nodes.iter().map(|node| skeletons[side.slot(node)].clone()).collect());
                }
            }
        }
        (bases, skeletons, outcome)
    }
}
