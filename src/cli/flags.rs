//! The library's options as flags and as keys of a config.

use std::marker::PhantomData;

use clap::builder::{BoolValueParser, BoolishValueParser, PathBufValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};
use serde::Deserializer;

use crate::options::*;
use crate::prelude::*;

/// The options of one command.
pub(super) trait Table {
    fn options() -> impl Iterator<Item = &'static Declared>;
}

pub(super) struct OfAnswer;
pub(super) struct OfCompress;
pub(super) struct OfSketch;
pub(super) struct OfSolve;

/// The tolerance as `solve` and `factor` mean it.
static OF_ANSWER: Declared = Declared {
    name: TOL,
    kind: Kind::Real,
    placeholder: "E",
    reach: Reach::Everywhere,
    help: "With an operator: the relative error of x to stay below [default: 1e-8 for solve, 1e-6 for factor]",
};

impl Table for OfAnswer {
    fn options() -> impl Iterator<Item = &'static Declared> {
        let others = COMPRESSION
            .iter()
            .filter(|option| [BORDER, HERMITIAN, SYMMETRIC, VERIFY, SEED, BATCH].contains(&option.name));
        [&OF_ANSWER].into_iter().chain(others)
    }
}

impl Table for OfCompress {
    fn options() -> impl Iterator<Item = &'static Declared> {
        COMPRESSION.iter().filter(|option| option.reach != Reach::Libraries)
    }
}

impl Table for OfSketch {
    fn options() -> impl Iterator<Item = &'static Declared> {
        COMPRESSION.iter().filter(|option| option.reach == Reach::Sampling || option.name == BALANCE_BY)
    }
}

impl Table for OfSolve {
    fn options() -> impl Iterator<Item = &'static Declared> {
        ITERATION.iter().filter(|option| option.reach != Reach::Libraries)
    }
}

/// Those that the command line has.
pub(super) struct Flags<T>(pub Settings, PhantomData<T>);

/// The flag that says no, for a choice that takes no value.
fn negation(option: &Declared) -> Option<String> {
    (option.kind == Kind::Choice && option.placeholder.is_empty()).then(|| format!("no-{}", option.name.with_hyphens()))
}

fn flags(option: &Declared) -> Vec<Arg> {
    let Some(no) = negation(option) else { return vec![flag(option, option.kind)] };
    let other = Arg::new(&no).long(&no).action(ArgAction::SetTrue).overrides_with(option.name.0);
    vec![flag(option, Kind::Switch), other.help(format!("The opposite of --{}", option.name.with_hyphens()))]
}

fn flag(option: &Declared, kind: Kind) -> Arg {
    let flag = Arg::new(option.name.0).long(option.name.with_hyphens()).help(option.help.trim_end_matches('.'));
    let flag = if option.name == RANK { flag.conflicts_with(TOL.0) } else { flag };
    let valued = flag.clone().value_name(option.placeholder);
    match kind {
        Kind::Switch => flag.action(ArgAction::SetTrue).value_parser(BoolValueParser::new().map(Value::Bool)),
        Kind::Choice => valued.value_parser(BoolishValueParser::new().map(Value::Bool)).hide_possible_values(true),
        Kind::Count => valued.value_parser(value_parser!(u64).map(Value::Count)),
        Kind::Real => valued.value_parser(|text: &str| text.parse().map(Value::Real)).allow_negative_numbers(true),
        Kind::Path => valued.value_parser(PathBufValueParser::new().map(Value::Path)),
    }
}

impl<T: Table> Args for Flags<T> {
    fn augment_args(command: Command) -> Command {
        command.args(T::options().flat_map(flags))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<T: Table> FromArgMatches for Flags<T> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self(Settings::default(), PhantomData);
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for option in T::options() {
            // A switch that is off was not given.
            let is_given = |value: &&Value| !option.placeholder.is_empty() || **value == Value::Bool(true);
            matches.get_one(option.name.0).filter(is_given).map(|value| self.0.set(option.name, value.clone()));
            negation(option).filter(|no| matches.get_flag(no)).map(|_| self.0.set(option.name, Value::Bool(false)));
        }
        Ok(())
    }
}

/// The value of an option's key.
pub(super) fn keyed<'de, D: Deserializer<'de>>(option: &Declared, value: D) -> Result<Value, D::Error> {
    match option.kind {
        Kind::Switch | Kind::Choice => Deserialize::deserialize(value).map(Value::Bool),
        Kind::Count => Deserialize::deserialize(value).map(Value::Count),
        Kind::Real => Deserialize::deserialize(value).map(Value::Real),
        Kind::Path => Deserialize::deserialize(value).map(Value::Path),
    }
}
