//! The search for the fewest columns that meet a tolerance, as a pure function from its history to its next step. It sees
//! only figures, which are the same on all processes. `docs/accuracy.md` states its rule.

mod history;
mod orders;
mod step;
#[cfg(test)]
mod tests;
mod trend;

pub(super) use history::{Figures, Goal, History, Kind, Order, Scope, Trial};
pub(super) use step::{Doubt, Ending, Step, usable_columns};
