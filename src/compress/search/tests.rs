//! The search on made-up figures, with no matrix.

use super::*;
use crate::Shortfall;
use crate::accuracy::SAFETY;

const TOLERANCE: f64 = 1e-8;
const FIRST: usize = 36;

fn goal() -> Goal {
    Goal {
        kind: Kind::Products,
        tolerance: TOLERANCE,
        size: 1 << 20,
        sides: 1,
        columns: [FIRST, 2048],
        products: usize::MAX,
        is_insistent: false,
        has_operator: true,
        has_pilots: true,
        dense: None,
        norm: 1.0,
        likely_norm: 1.0,
        mismatch: 0.0,
        effort: 14.0,
    }
}

fn figures(estimate: f64, floor: f64, is_starved: bool) -> Figures {
    Figures { estimate, guess: 0.8 * estimate, floor, is_starved, ..Figures::default() }
}

/// An operator whose error falls by a digit with every `columns` columns, and a quarter faster in a pilot.
fn falling(columns: f64) -> impl Fn(Order) -> Figures {
    move |order| {
        let digits = order.columns as f64 / columns * if order.scope == Scope::Pilot { 1.25 } else { 1.0 };
        figures(10f64.powf(-digits), 0.0, true)
    }
}

struct Run {
    steps: Vec<Step>,
    history: History,
}

impl Run {
    /// Of an operator of norm 1, whose true error is `truth` times the guess, and whose entries are `difference` off.
    fn with(goal: Goal, pass: impl Fn(Order) -> Figures, truth: f64, difference: f64) -> Self {
        let mut history = History { columns: FIRST, products: FIRST * goal.sides, ..History::new(goal) };
        let (mut steps, mut lanczos) = (Vec::new(), 0.0);
        loop {
            let step = history.next_step();
            assert_eq!(step, history.next_step());
            assert!(steps.len() < 300, "it does not end: {steps:?}");
            steps.push(step);
            match step {
                Step::Pass(order) | Step::Try(order, _) => {
                    assert!((goal.columns[0]..=history.columns).contains(&order.columns));
                    let figures = pass(order);
                    let has_stopped = matches!(step, Step::Try(_, stop) if figures.is_starved && figures.guess > stop);
                    history.trials.push(Trial::new(order, Figures { has_stopped, ..figures }));
                    lanczos = 0.0;
                }
                Step::Norm => history.last().norm = Some(1.0),
                Step::Verify => {
                    let error = truth * history.last().figures.guess;
                    (lanczos, history.products) = (lanczos + 1.0, history.products + goal.sides);
                    history.last().verified = Some([error, error * (goal.effort / lanczos).cosh()]);
                }
                Step::Probe => history.last().difference = Some(difference),
                Step::Grow(columns) => {
                    assert!(columns > history.columns);
                    history.products += (columns - history.columns) * goal.sides;
                    history.columns = columns;
                }
                Step::End(_) | Step::Dense | Step::LeaveEntries(_) => return Self { steps, history },
            }
            assert!(history.columns <= goal.columns[1] && history.products <= goal.products);
        }
    }

    fn of(goal: Goal, pass: impl Fn(Order) -> Figures) -> Self {
        Self::with(goal, pass, 1.0, 0.0)
    }

    fn ending(&self) -> Ending {
        let Some(&Step::End(ending)) = self.steps.last() else { panic!("it has no ending: {:?}", self.steps) };
        ending
    }

    fn passes(&self, pilots: bool) -> Vec<Order> {
        self.history.trials.iter().filter(|trial| trial.is_pilot() == pilots).map(|trial| trial.order).collect()
    }
}

#[test]
fn pilots_take_the_place_of_hopeless_passes() {
    for columns in [10.0, 20.0, 50.0] {
        let (with, without) =
            (Run::of(goal(), falling(columns)), Run::of(Goal { has_pilots: false, ..goal() }, falling(columns)));
        let fewest = columns * (SAFETY / TOLERANCE).log10();
        for run in [&with, &without] {
            assert!(run.ending().bound.unwrap() <= TOLERANCE);
            assert!((run.history.products as f64) < 1.1 * fewest);
        }
        assert!(without.passes(true).is_empty());
        assert!(with.passes(false)[0].columns as f64 > 0.7 * fewest);
        assert!(with.passes(false).len() < without.passes(false).len());
    }
}

#[test]
fn a_pilot_never_gives_the_verdict() {
    let run = Run::of(goal(), |order| match order.scope {
        Scope::Pilot => figures(0.0, 0.0, false),
        _ => falling(20.0)(order),
    });
    assert_eq!(run.passes(true).iter().filter(|order| order.scope == Scope::Pilot).count(), 1);
    assert!(run.history.columns >= 160 && run.ending().bound.unwrap() <= TOLERANCE);
}

#[test]
fn a_pass_stops_only_if_more_columns_follow() {
    let misleading = |order: Order| match order.scope {
        Scope::Pilot => figures(0.0, 0.0, false),
        _ => falling(20.0)(order),
    };
    let stopped = |run: &Run| run.history.trials.iter().filter(|trial| trial.figures.has_stopped).count();
    let (run, plain) = (Run::of(goal(), misleading), Run::of(Goal { has_pilots: false, ..goal() }, misleading));
    assert!(run.ending().bound.is_ok() && stopped(&run) > 0);
    assert!(run.passes(false).len() < plain.passes(false).len() && run.passes(false)[0].columns > 125);
    let limited = Run::of(Goal { columns: [FIRST, 100], ..goal() }, misleading);
    assert_eq!((limited.ending().bound, limited.passes(false)[0].columns), (Err(Shortfall::Columns), 100));
}

#[test]
fn thresholds_are_lowered_before_columns_are_drawn() {
    let run = Run::of(goal(), |order| figures(8.0 * order.thresholds.top, 0.0, false));
    assert!(run.ending().bound.unwrap() <= TOLERANCE);
    assert_eq!((run.history.products, run.passes(false).len()), (FIRST, 2));
}

#[test]
fn a_spread_error_is_verified() {
    let spread = |order: Order| {
        let estimate = TOLERANCE * (300.0 / order.columns as f64).powi(2);
        Figures { guess: estimate / 2.0, ..figures(estimate, 0.0, true) }
    };
    let (verified, sketched) = (Run::of(goal(), spread), Run::of(Goal { has_operator: false, ..goal() }, spread));
    assert!(verified.ending().bound.unwrap() <= TOLERANCE && !sketched.steps.contains(&Step::Verify));
    assert!(verified.history.products < 2 * sketched.history.products / 3);

    // A guess that is too low costs products, and never the verdict.
    let misled = Run::with(goal(), spread, 1.9, 0.0);
    let truth = 1.9 * misled.history.trials.last().unwrap().figures.guess;
    assert!(truth <= misled.ending().bound.unwrap() && misled.ending().bound.unwrap() <= TOLERANCE);
}

#[test]
fn a_spread_error_that_columns_do_not_lower_gets_none() {
    // The steep fall before it predicts that a few columns will do.
    let run = Run::of(Goal { has_pilots: false, ..goal() }, |order| match order.columns {
        0..240 => figures(1e-3, 0.0, true),
        _ => Figures { guess: 3.0 * order.thresholds.top, ..figures(5.0 * order.thresholds.top, 0.0, false) },
    });
    assert!(run.ending().bound.is_ok());
    assert!(run.passes(false).iter().all(|order| order.columns < 240 || order.columns == run.history.columns));
}

#[test]
fn limits_end_it_with_the_columns_to_try() {
    for limited in [Goal { columns: [FIRST, 130], ..goal() }, Goal { sides: 2, products: 261, ..goal() }] {
        let run = Run::of(limited, falling(20.0));
        assert_eq!((run.history.columns, run.ending().bound), (130, Err(Shortfall::Columns)));
        assert!((170..200).contains(&run.ending().columns_needed.unwrap()));
    }
}

#[test]
fn a_floor_ends_it_unless_the_caller_insists() {
    for (floor, shortfall, columns) in [(1e-6, Shortfall::Noise, 224), (1e-2, Shortfall::NoStructure, 512)] {
        let flat = |_| figures(30.0 * floor, floor, true);
        let run = Run::of(goal(), flat);
        assert_eq!(run.ending().bound, Err(shortfall));
        assert!((columns..3 * columns / 2).contains(&run.history.columns));
        assert_eq!(Run::of(Goal { is_insistent: true, ..goal() }, flat).history.columns, 2048);
    }
}

#[test]
fn rounding_ends_it_at_once() {
    let run = Run::of(Goal { tolerance: 1e-20, ..goal() }, |_| figures(1e-14, 1e-16, false));
    assert_eq!(run.ending().bound, Err(Shortfall::Noise));
    assert!(run.history.columns < 2 * FIRST);
}

#[test]
fn so_does_a_mismatch_that_shows_in_no_floor() {
    let run = Run::of(Goal { mismatch: 1e-9, ..goal() }, |_| figures(1e-6, 1e-16, false));
    assert_eq!(run.ending().bound, Err(Shortfall::Noise));
    assert!(run.history.columns < 2 * FIRST);
}

#[test]
fn old_factors_never_decide_a_failure() {
    let run = Run::of(Goal { columns: [FIRST, 100], ..goal() }, |order| match order.scope {
        Scope::Afresh => figures(TOLERANCE / 10.0, 0.0, true),
        _ => Figures { has_old_factors: true, ..figures(TOLERANCE, 0.0, true) },
    });
    assert!(run.ending().bound.is_ok());
}

#[test]
fn a_failure_ends_with_the_best_pass() {
    let run = Run::of(Goal { has_pilots: false, columns: [FIRST, 100], ..goal() }, |order| {
        figures(if order.columns == FIRST { 1e-4 } else { 1e-3 }, 0.0, true)
    });
    assert_eq!((run.ending().estimate, run.passes(false).last().unwrap().columns), (1e-4, FIRST));
}

#[test]
fn the_dense_matrix_is_taken_when_it_is_as_cheap() {
    let run = Run::of(Goal { size: 300, dense: Some(1), ..goal() }, falling(100.0));
    assert!(run.steps.last() == Some(&Step::Dense) && (150..=270).contains(&run.history.products));
}

#[test]
fn entries_that_disagree_are_left() {
    let goal = Goal { kind: Kind::Entries, has_pilots: false, ..goal() };
    assert!(Run::with(goal, falling(8.0), 1.0, TOLERANCE / 10.0).ending().bound.is_ok());
    let run = Run::with(goal, falling(8.0), 1.0, TOLERANCE);
    assert_eq!(run.steps.last(), Some(&Step::LeaveEntries(Doubt::Measured)));
}

#[test]
fn any_figures_end_within_the_limits_and_claim_only_what_they_show() {
    for seed in 0..3000u64 {
        let state = std::cell::Cell::new(seed);
        // SplitMix64, as a number from 0 to 1.
        let draw = || {
            state.set(state.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
            let mixed = (state.get() ^ (state.get() >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            ((mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb) >> 11) as f64 / (1u64 << 53) as f64
        };
        let kind = [Kind::Products, Kind::Entries, Kind::Strong][seed as usize % 3];
        let goal = Goal {
            kind,
            tolerance: if seed % 7 == 0 { 0.0 } else { TOLERANCE },
            has_pilots: kind == Kind::Products,
            has_operator: draw() < 0.8,
            is_insistent: draw() < 0.3,
            products: FIRST + (900.0 * draw()) as usize,
            ..goal()
        };
        let run = Run::of(goal, |_| Figures {
            has_old_factors: draw() < 0.5,
            ..figures(10f64.powf(-8.8 * draw()), 10f64.powf(-18.0 * draw()), draw() < 0.6)
        });
        if let Some(Step::End(Ending { bound: Ok(bound), .. })) = run.steps.last() {
            let last = run.history.trials.last().unwrap();
            assert!(!last.is_pilot() && last.figures.guess <= *bound && *bound <= goal.tolerance);
        }
    }
}

#[test]
fn an_error_that_the_thresholds_decide_gets_no_more_columns() {
    let pass = |Order { columns, tightening, .. }: Order| {
        let guess =
            0.75 * TOLERANCE * (240.0 / columns as f64).powi(4).max(1.0) * if columns < 240 { 1.0 } else { tightening };
        Figures { estimate: 2.0 * guess, guess, is_starved: columns < 240, ..Figures::default() }
    };
    let Run { steps, .. } = Run::with(goal(), pass, 1.0, 0.0);
    assert!(steps.iter().filter(|step| matches!(step, Step::Grow(240..))).count() <= 2, "{steps:?}");
    assert!(matches!(steps.last(), Some(Step::End(ending)) if ending.bound.is_ok()));
}
