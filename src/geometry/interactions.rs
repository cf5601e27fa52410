//! The blocks of a fast product: which pairs of boxes are far enough apart for their skeletons, and which meet point by point.

use std::collections::{BTreeSet, HashMap};

use super::bounds::Bounds;
use super::forest::{Forest, Side};
use crate::prelude::*;

/// Two boxes are far apart if their gap is this share of the larger diameter.
const GAP: f64 = 0.4;
/// The levels of nodes that are fetched at a time. They serve for up to twice as many generations of pairs, each of which halves one side.
const LEVELS: usize = 5;

/// What is known of the entries as a function of the squared distance.
#[derive(Clone)]
pub(crate) struct Smoothness {
    /// Ranges that no far block may meet.
    pub kinks: Vec<[f64; 2]>,
    /// From here on they are 0.
    pub support: f64,
}

impl Smoothness {
    pub const EVERYWHERE: Self = Self { kinks: Vec::new(), support: f64::INFINITY };
}

/// A node that this process has met.
struct Met {
    node: Node,
    number: usize,
    bounds: Bounds,
    /// The square of the gap that makes others far from it.
    reach: f64,
    /// Whether it is this process's, and whether a node of its subtree is.
    is_own: bool,
    is_close: bool,
    /// The place of the first, once they have been met.
    children: Option<usize>,
}

impl Met {
    fn new(forest: &Forest, node: Node, number: usize) -> Self {
        let (is_own, is_close) = (forest.slot(number).is_some(), forest.has_any(number..number + node.subtree_size()));
        Self { node, number, bounds: Vec::new(), reach: 0.0, is_own, is_close, children: None }
    }
}

enum Meeting {
    Nothing,
    /// With whether each has its skeleton in the block.
    Block([bool; 2]),
    /// The first, the second or both are halved.
    Split([bool; 2]),
}

fn meeting([a, b]: [&Met; 2], smoothness: &Smoothness) -> Meeting {
    let (mut gap, mut span) = (0.0, 0.0);
    for (a, b) in a.bounds.iter().zip(&b.bounds) {
        gap += (a[0] - b[1]).max(b[0] - a[1]).max(0.0).powi(2);
        span += (a[1] - b[0]).max(b[1] - a[0]).powi(2);
    }
    let is_smooth = a.number != b.number && smoothness.kinks.iter().all(|kink| span < kink[0] || gap > kink[1]);
    let (far, splits) = ([a, b].map(|own| is_smooth && gap >= own.reach), [a, b].map(|own| !own.node.is_leaf()));
    // A leaf that is too large for its skeleton may still be far from the other box, with all its points.
    match [splits[0] && !far[0], splits[1] && !far[1]] {
        _ if gap >= smoothness.support => Meeting::Nothing,
        [false, false] => Meeting::Block(far),
        [true, true] if a.number != b.number => Meeting::Split([a.reach >= b.reach, a.reach < b.reach]),
        halved => Meeting::Split(halved),
    }
}

pub(crate) struct Interactions {
    /// Those that have a node of this process's on either side, in ascending order. A side is a *part*: twice a node's number for
    /// the points of a leaf, and one more for its skeleton. Of one tree, no block below the diagonal is listed.
    pub blocks: Vec<[usize; 2]>,
    /// The number of those with a skeleton, on all processes.
    pub far: usize,
}

impl Interactions {
    /// Gives up if there are more than `most` on all processes. Collective.
    pub fn new(forest: &Forest, smoothness: &Smoothness, most: usize) -> Option<Self> {
        let root = |side: &Side| Met::new(forest, side.partition.tree().root(), side.first);
        let mut met: Vec<Met> = forest.sides.iter().map(root).collect();
        let (mut pending, mut blocks, mut known, mut counted) = (vec![[0, met.len() - 1]], Vec::new(), 0, [0; 2]);
        // For each generation: the near and far blocks so far, and the pairs that are open. Sums go as far as all processes have come.
        let (mut foreign, mut counts) = (HashMap::new(), Vec::new());
        let far = 'search: loop {
            let new = met[known..].iter().map(|own| own.number);
            let ahead = ahead(forest, &met, &pending).chain(new).filter(|number| !foreign.contains_key(number));
            let (more, sums) = forest.foreign_and_sums(&forest.bounds, ahead, counts.clone());
            foreign.extend(more);
            for &sums in sums.as_chunks().0 {
                match sums {
                    [near, far, open] if near + far + open > most => return None,
                    [_, far, 0] => break 'search far,
                    _ => {}
                }
            }
            for _ in 0..2 * LEVELS {
                if met[known..].iter().any(|own| !own.is_own && !foreign.contains_key(&own.number)) {
                    break;
                }
                for own in &mut met[known..] {
                    let here = forest.slot(own.number).map(|slot| forest.bounds[slot].clone());
                    own.bounds = here.or_else(|| foreign.get(&own.number).cloned()).unwrap_or_default();
                    own.reach = own.bounds.iter().map(|[low, high]| (GAP * (high - low)).powi(2)).sum();
                }
                known = met.len();
                let meet = |pairs: &[[usize; 2]]| -> Vec<Meeting> {
                    pairs.iter().map(|pair| meeting(pair.map(|place| &met[place]), smoothness)).collect()
                };
                let meetings = forest.comm().map(pending.chunks(4096).collect(), meet);
                for (pair, meeting) in std::mem::take(&mut pending).into_iter().zip(meetings.into_iter().flatten()) {
                    match meeting {
                        Meeting::Block(far) if pair.iter().any(|&place| met[place].is_own) => {
                            blocks.push([0, 1].map(|side| 2 * met[pair[side]].number + usize::from(far[side])));
                            counted[usize::from(far != [false; 2])] += usize::from(met[pair[0]].is_own);
                        }
                        Meeting::Split(halved) => {
                            let [rows, cols] = [0, 1].map(|side| match halved[side] {
                                true => children(forest, &mut met, pair[side]),
                                false => pair[side]..pair[side] + 1,
                            });
                            let all = rows.flat_map(|a| cols.clone().map(move |b| [a, b]));
                            pending.extend(all.filter(|&[a, b]| {
                                (met[a].is_close || met[b].is_close) && (pair[0] != pair[1] || a <= b)
                            }));
                        }
                        _ => {}
                    }
                }
                let own = [counted[0], counted[1], pending.iter().filter(|pair| met[pair[0]].is_own).count()];
                counts.extend(own);
                (own.iter().sum::<usize>() > most).then(|| pending.clear());
            }
        };
        blocks.sort_unstable_by_key(|&[a, b]| (a as u128) << 64 | b as u128);
        Some(Self { blocks, far })
    }
}

/// The numbers of the nodes that may be met in the next generations of these pairs.
fn ahead(forest: &Forest, met: &[Met], pairs: &[[usize; 2]]) -> impl Iterator<Item = usize> {
    let is_here = |own: &Met| own.is_own && forest.slot(own.number + own.node.subtree_size() - 1).is_some();
    let places: BTreeSet<usize> = pairs.iter().flatten().copied().filter(|&place| !is_here(&met[place])).collect();
    let below = |(node, number): &(Node, usize)| {
        let (first, children) = (number - node.id, (!node.is_leaf()).then(|| node.children()));
        children.into_iter().flatten().map(move |child| (child, first + child.id))
    };
    let nodes: Vec<_> = places.into_iter().map(|place| (met[place].node, met[place].number)).collect();
    let generations = std::iter::successors(Some(nodes), move |nodes| Some(nodes.iter().flat_map(below).collect()));
    generations.take(LEVELS).flatten().map(|(_, number)| number)
}

/// Their places. New ones get their bounds in the next generation.
fn children(forest: &Forest, met: &mut Vec<Met>, place: usize) -> std::ops::Range<usize> {
    let Met { node, number, children, .. } = met[place];
    let first = children.unwrap_or_else(|| {
        met.extend(node.children().map(|child| Met::new(forest, child, number + child.id - node.id)));
        met.len() - 2
    });
    met[place].children = Some(first);
    first..first + 2
}
