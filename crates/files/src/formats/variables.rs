//! Choosing among the arrays of a file that can hold several.

use super::array::Array;
use super::content::{Fault, Parsed};
use super::sparse::Mirror;

/// The most that a message lists.
const LISTED: usize = 12;
/// Where the files of the SuiteSparse collection have their matrix.
const USUAL_MATRIX: &str = "Problem.A";

/// An array of numbers, which is only read if it is chosen.
pub(super) struct Variable<'a> {
    name: String,
    shape: String,
    read: Box<dyn FnOnce() -> Parsed<Array> + 'a>,
}

impl<'a> Variable<'a> {
    pub fn new(name: String, shape: &[usize], read: impl FnOnce() -> Parsed<Array> + 'a) -> Self {
        let sides: Vec<String> = shape.iter().map(usize::to_string).collect();
        let shape = if shape.is_empty() { "one number".into() } else { sides.join(" x ") };
        Self { name, shape, read: Box::new(read) }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn unreadable(name: String, fault: Fault) -> Self {
        Self { name, shape: "unreadable".into(), read: Box::new(|| Err(fault)) }
    }
}

/// What the user has asked for.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub file: &'a str,
    /// What follows the colon.
    pub name: Option<&'a str>,
    pub is_matrix: bool,
    /// The symmetry that the matrix is said to have.
    pub mirror: Option<Mirror>,
}

/// A struct's field and a group's member may be written alike.
fn key(name: &str) -> String {
    name.replace('/', ".").trim_matches('.').into()
}

impl Wanted<'_> {
    /// Whether a variable of this name, or a field of it, may be the one.
    pub fn may_lie_in(&self, name: &str) -> bool {
        self.name.is_none_or(|wanted| key(wanted).starts_with(&key(name)))
    }

    pub fn choose(&self, mut all: Vec<Variable<'_>>) -> Parsed<Array> {
        let list = |variables: &[Variable<'_>]| {
            let shown = variables.iter().take(LISTED).map(|Variable { name, shape, .. }| format!("{name} ({shape})"));
            let more = (variables.len() > LISTED).then(|| format!("and {} more", variables.len() - LISTED));
            shown.chain(more).collect::<Vec<_>>().join(", ")
        };
        let wanted = self.name.map(key).unwrap_or_default();
        let is_within = |variable: &Variable<'_>| {
            wanted.is_empty()
                || key(&variable.name).strip_prefix(&wanted).is_some_and(|rest| rest.starts_with(['.', '{', '(']))
        };
        let named = |all: &[Variable<'_>], name: &str| all.iter().position(|variable| key(&variable.name) == name);
        let chosen = match named(&all, &wanted) {
            Some(at) => at,
            None if all.is_empty() => return Err("it holds no array of numbers".into()),
            None if !all.iter().any(is_within) => {
                let name = self.name.unwrap_or("");
                return Err(format!("it has no array of numbers named {name}; it has {}", list(&all)));
            }
            None => {
                all.retain(is_within);
                let only = named(&all, USUAL_MATRIX).filter(|_| self.is_matrix).or((all.len() == 1).then_some(0));
                only.ok_or_else(|| {
                    format!("it holds several arrays: {}. Name one, as in {}:{}", list(&all), self.file, all[0].name)
                })?
            }
        };
        let Variable { name, read, .. } = all.swap_remove(chosen);
        read().map_err(|fault| if key(&name) == wanted { fault } else { format!("{name}: {fault}") })
    }
}
