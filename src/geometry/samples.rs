//! The distant unknowns that stand for all that a box does not take whole.
//!
//! The rest of the tree is cut into cells, and each cell gives at least one sample. The cell that looks largest from the
//! box's own points is halved again and again, so a few points close by are not lost among the many further away.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::atlas::bounds_of;
use super::levels::Geometry;
use crate::prelude::*;

/// For each unknown of a box, and for each box in its neighbourhood: the cells that are made by halving. With half as many, a first
/// sweep on a heavy-tailed cloud often misses its tolerance.
const CELLS: f64 = 0.9;
/// A box of low rank still needs to see all that lies around it in a plane or in space, as the tracks beside its own.
const LEAST_CELLS: f64 = 192.0;
/// For each unknown of a box, the samples that a node beside its neighbours gives however small it looks. A larger node gives
/// the second figure over the levels between them, without points and with them. The rank of a field falls like the reciprocal
/// of the logarithm of its distance, and so do those.
const BESIDE: f64 = 0.35;
const BEYOND: [f64; 2] = [0.2, 1.0];
/// The samples serve for so many digits, and grow like the root of their number.
const DIGITS: f64 = 4.0;
/// A smaller box is sampled as if it had so many unknowns.
const LEAST_SIZE: usize = 16;
/// The square of a gap counts as at least this, in units of the largest coordinate, so that no score overflows.
const LEAST_GAP: f64 = 1e-200;
/// The levels below a cell whose bounds are fetched with its own.
const AHEAD: usize = 3;
/// The cells that have this share of the highest score are halved together.
const WAVE: f64 = 0.7;
/// The boxes below a node take the same samples of a cell that is so many levels larger. A process then needs those of few others.
const SHARING: u32 = 2;

#[inline(always)]
fn diameter(bounds: &[f64]) -> f64 {
    bounds.as_chunks().0.iter().map(|[low, high]| (high - low).powi(2)).sum::<f64>().sqrt()
}

/// Nothing is NaN, which `f64::max` takes time to allow for.
#[inline(always)]
fn max(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
fn square_gap([low, high]: [f64; 2], [from, to]: [f64; 2]) -> f64 {
    max(max(low - to, from - high), 0.0).powi(2)
}

/// A node of the tree, or a part of a leaf.
#[derive(Clone, Copy)]
struct Cell {
    /// A part of a leaf has the leaf's number, and its own range.
    node: Node,
    /// Where the leaf begins.
    origin: usize,
    /// The samples for each unknown, however small the cell looks.
    density: f64,
}

impl Cell {
    #[inline(always)]
    fn halves(self) -> [Self; 2] {
        if !self.node.is_leaf() {
            return self.node.children().map(|node| Self { node, origin: node.start, ..self });
        }
        let (Node { start, len, .. }, half) = (self.node, self.node.len.div_ceil(2));
        [(start, half), (start + half, len - half)]
            .map(|(start, len)| Self { node: Node { start, len, ..self.node }, ..self })
    }
}

/// What a box asks for.
pub(crate) struct Wish<'a> {
    pub node: &'a Node,
    /// The unknowns that it still has, and their points if there is an atlas.
    pub size: usize,
    pub points: &'a [f64],
}

/// Positions, each with the number of unknowns that it stands for.
pub(crate) type Samples = Vec<(usize, f64)>;

/// Those of each box, and values at the positions that other processes hold, in ascending order.
pub(crate) type Drawn<M> = (Vec<Samples>, Vec<(usize, M)>);

/// The cells of one box, so far.
struct Search<'a> {
    wish: Wish<'a>,
    bounds: Vec<f64>,
    /// Its points, a few at a time along each axis.
    points: Vec<[f64; LANES]>,
    cells: Vec<Cell>,
    /// The bits of their scores, with 0 for one that cannot be halved, and the places of those that have none yet.
    scores: Vec<u64>,
    unrated: Vec<usize>,
    most: usize,
}

/// The pages that a process has: its own, and those that it has fetched.
pub(crate) struct Sampler<'a> {
    partition: &'a Partition,
    geometry: &'a Geometry,
    seed: u64,
    /// The factor on the usual number of samples.
    effort: f64,
    fetched: FxHashMap<usize, Vec<f64>>,
}

impl<'a> Sampler<'a> {
    /// For this relative error, with so many times the usual samples.
    pub fn new(partition: &'a Partition, geometry: &'a Geometry, [error, effort]: [f64; 2], seed: u64) -> Self {
        let effort = effort * (-error.log10() / DIGITS).max(0.25).sqrt();
        Self { partition, geometry, seed, effort, fetched: FxHashMap::default() }
    }

    #[inline(always)]
    fn page(&self, node: &Node) -> Option<&[f64]> {
        match self.partition.ids.contains(&node.id) {
            true => Some(&self.geometry.atlas.as_ref()?.pages[self.partition.slot(node)]),
            false => self.fetched.get(&node.id).map(Vec::as_slice),
        }
    }

    /// Begins with the largest nodes that hold neither the box nor a neighbour. Without points, the neighbours of its
    /// ancestors are all that tells what is close, so those are halved too.
    fn begin<'b>(&self, wish: Wish<'b>) -> Search<'b> {
        let (geometry, own) = (self.geometry, wish.node);
        let (number, mut cells, mut waiting) =
            (|node: &Node| node.first_leaf >> node.height, Vec::with_capacity(64), Vec::with_capacity(64));
        let near = |level: u32| &geometry.levels[level as usize].near[number(own) >> (own.level - level)];
        let (count, beyond) =
            (self.effort * wish.size.max(LEAST_SIZE) as f64, BEYOND[usize::from(geometry.atlas.is_some())]);
        waiting.extend((wish.size > 0).then(|| self.partition.tree().root()));
        while let Some(node) = waiting.pop() {
            let up = own.level - node.level;
            let is_close = number(own) >> up == number(&node)
                || match geometry.atlas {
                    Some(_) => near(own.level).iter().any(|other| other >> up == number(&node)),
                    None => near(node.level).contains(&number(&node)),
                };
            if is_close {
                waiting.extend((up > 0).then(|| node.children()).into_iter().flatten());
            } else if node.len > 0 {
                let share = count * if up == 0 { BESIDE } else { beyond / f64::from(up + 1) };
                cells.push(Cell { node, origin: node.start, density: share / node.len as f64 });
            }
        }
        let mut bounds = Vec::new();
        geometry.atlas.iter().for_each(|atlas| bounds_of(wish.points, atlas.axes, &mut bounds));
        let least = if bounds.len() > 2 { LEAST_CELLS * self.effort } else { 0.0 };
        let most = cells.len() + (CELLS * count * geometry.breadth).max(least) as usize;
        let (axes, mut points) = (bounds.len() / 2, Vec::new());
        for some in wish.points.chunks(LANES * axes.max(1)) {
            points.extend(
                (0..axes).map(|axis| std::array::from_fn(|at| some[(at * axes).min(some.len() - axes) + axis])),
            );
        }
        let (mut unrated, mut scores) = (Vec::new(), Vec::new());
        if axes > 0 {
            (unrated, scores) = (Vec::with_capacity(most), Vec::with_capacity(most));
            unrated.extend(0..cells.len());
            scores.resize(cells.len(), 0);
            cells.reserve(most - cells.len());
        }
        Search { wish, bounds, points, unrated, scores, cells, most }
    }

    /// Halves cells until there are enough. Returns whether it has had the pages for that.
    fn refine(&self, search: &mut Search<'_>) -> bool {
        self.geometry.atlas.as_ref().is_none_or(|atlas| {
            vectorized(
                #[inline(always)]
                || match atlas.axes {
                    2 => self.refine_along(2, search),
                    3 => self.refine_along(3, search),
                    axes => self.refine_along(axes, search),
                },
            )
        })
    }

    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn refine_along(&self, axes: usize, search: &mut Search<'_>) -> bool {
        let (own, reach) = (search.bounds.as_chunks().0[..axes].to_vec(), (diameter(&search.bounds) / 2.0).powi(2));
        let (mut wave, mut found) = (vec![0; search.most], Vec::with_capacity(search.most));
        while search.cells.len() < search.most {
            // In a loop of their own, the loads wait for the memory together.
            found.clear();
            for &place in &search.unrated {
                let Cell { node, origin, .. } = &search.cells[place];
                if node.len > 1 {
                    let Some(page) = self.page(node) else { return false };
                    let middle = if node.is_leaf() { node.start - origin + node.len.div_ceil(2) } else { 0 };
                    found.push((place, &page[2 * axes * middle..][..2 * axes]));
                    fetch_early(found[found.len() - 1].1);
                }
            }
            search.unrated.clear();
            for &(place, bounds) in &found {
                let (along, mut gap) = (|axis: usize| [bounds[2 * axis], bounds[2 * axis + 1]], 0.0);
                for axis in 0..axes {
                    gap += square_gap(along(axis), own[axis]);
                }
                if gap < reach {
                    let mut least = [f64::INFINITY; LANES];
                    for some in search.points.chunks_exact(axes) {
                        let mut gaps = [0.0; LANES];
                        for axis in 0..axes {
                            for at in 0..LANES {
                                gaps[at] += square_gap(along(axis), [some[axis][at]; 2]);
                            }
                        }
                        for at in 0..LANES {
                            least[at] = if gaps[at] < least[at] { gaps[at] } else { least[at] };
                        }
                    }
                    gap = least.into_iter().fold(f64::INFINITY, |a, b| if b < a { b } else { a });
                }
                // The field of a box changes fastest close to it, so the gap counts twice.
                search.scores[place] = (diameter(bounds) / max(gap, LEAST_GAP)).to_bits() + 1;
            }
            let (Search { cells, scores, unrated, most, .. }, mut highest, mut count) = (&mut *search, 0, 0);
            for &score in &*scores {
                highest = highest.max(score);
            }
            if highest == 0 {
                break;
            }
            let least = (WAVE * f64::from_bits(highest - 1)).to_bits();
            for place in 0..scores.len() {
                wave[count] = place;
                count += usize::from(scores[place] > least);
            }
            if count > *most - cells.len() {
                wave[..count].select_nth_unstable_by_key(*most - cells.len(), |&place| (!scores[place], place));
                count = *most - cells.len();
                wave[..count].sort_unstable();
            }
            for &place in &wave[..count] {
                let [left, right] = cells[place].halves();
                unrated.extend([place, cells.len()]);
                (cells[place], scores[place]) = (left, 0);
                cells.push(right);
                scores.push(0);
            }
        }
        true
    }

    fn draw(&self, Search { wish: Wish { node: own, .. }, cells, .. }: &Search<'_>) -> Samples {
        let count = |cell: &Cell| ((cell.density * cell.node.len as f64 + 0.5) as usize).clamp(1, cell.node.len);
        let mut samples = Vec::with_capacity(cells.iter().map(count).sum());
        let mut alone = Stream::far(self.seed, own.id).strata();
        for cell @ Cell { node, .. } in cells {
            let (count, mut shared) = (count(cell), None);
            let strata = match node.height.saturating_sub(SHARING) {
                height if height <= own.height => &mut alone,
                height => shared.insert(Stream::far(self.seed, node.id).strata_of(own.first_leaf >> height)),
            };
            let stands_for = node.len as f64 / count as f64;
            strata.draw(count, node.len).for_each(|at| samples.push((node.start + at, stands_for)));
        }
        samples
    }

    /// The pages that these searches lack, and those that their next steps may need, by their owners.
    fn lacking<'b>(&self, searches: impl Iterator<Item = &'b Search<'b>>) -> Mail<usize> {
        let (own, mut holders) = (&self.partition.rows, BTreeMap::new());
        let is_here = |node: &Node| own.start <= node.start && node.start + node.len <= own.end;
        let cells = searches.flat_map(|search| &search.cells).filter(|cell| cell.node.len > 1 && !is_here(&cell.node));
        let distinct: FxHashMap<usize, &Cell> = cells.map(|cell| (cell.node.id, cell)).collect();
        let mut cells: Vec<Cell> = distinct.into_values().copied().collect();
        for _ in 0..=AHEAD {
            cells.retain(|Cell { node, .. }| node.len > 1);
            let lacking = cells.iter().filter(|cell| self.page(&cell.node).is_none());
            holders.extend(lacking.map(|cell| (cell.node.id, self.partition.holder(cell.origin))));
            cells = cells.into_iter().filter(|cell| !cell.node.is_leaf()).flat_map(Cell::halves).collect();
        }
        mail(holders.into_iter().map(|(id, holder)| (holder, id)))
    }

    /// For this process's boxes of a level. They do not depend on the processes. `value` gets a local row. It fails on all processes with
    /// the earliest of their failures so far. Collective.
    pub fn samples<M: Message>(
        &mut self,
        wishes: Vec<Wish<'_>>,
        value: &dyn Fn(usize) -> M,
        failure: Failure,
    ) -> Result<Drawn<M>> {
        let (Partition { comm, rows, ids, .. }, mut found) = (self.partition, None);
        let mut jobs: Vec<_> = wishes.into_iter().map(|wish| (Some(wish), None, Samples::new())).collect();
        loop {
            comm.for_each(jobs.iter_mut().collect(), |(wish, waiting, to): &mut (Option<Wish<'_>>, _, _)| {
                *waiting = wish.take().map(|wish| self.begin(wish)).or(waiting.take()).and_then(|mut search| {
                    self.refine(&mut search).then(|| *to = self.draw(&search)).is_none().then_some(search)
                });
            });
            let (lacking, mut far) = (self.lacking(jobs.iter().filter_map(|job| job.1.as_ref())), Vec::new());
            let is_asking = lacking.is_empty() && found.is_none();
            if is_asking && comm.processes() > 1 {
                far.extend(jobs.iter().flat_map(|job| &job.2).map(|own| own.0).filter(|at| !rows.contains(at)));
                far.sort_unstable();
                far.dedup();
            }
            let (open, far) = (
                (!lacking.is_empty(), failure.clone()),
                mail(far.into_iter().map(|at| (self.partition.holder(at), at))),
            );
            let ([pages, far], (is_open, failure)) =
                Copies::several(comm, [lacking, far], open, &|a, b| (a.0 || b.0, earlier(a.1, b.1)));
            failure.map_or(Ok(()), |(_, error)| Err(error))?;
            if let Some(atlas) = &self.geometry.atlas {
                self.fetched.extend(pages.keys().zip(pages.fetch(&|id| &atlas.pages[id - ids.start])));
            }
            let values = far.fetch(&|position| value(position - rows.start));
            found = found.or(is_asking.then(|| far.keys().zip(values).collect()));
            if !is_open {
                return Ok((jobs.into_iter().map(|job| job.2).collect(), found.unwrap_or_default()));
            }
        }
    }
}
