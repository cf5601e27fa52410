//! The declaration of an option, and the values that a front end collects for a table of them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::prelude::*;

/// What an option takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// On or off, and off by default.
    Switch,
    /// Yes or no; by default the library decides.
    Choice,
    /// A whole number from 0 on.
    Count,
    /// Any number.
    Real,
    /// The name of a file.
    Path,
}

/// The value of an option.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// Of a switch or a choice.
    Bool(bool),
    /// Of a count.
    Count(u64),
    /// Of a number.
    Real(f64),
    /// Of a file.
    Path(PathBuf),
}

/// The front ends that have an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// All.
    Everywhere,
    /// All, and the command `sketch` too.
    Sampling,
    /// The program and its configs. The others get the same as an array.
    Program,
    /// C, Fortran and Python. The program has it for every command, or decides it by itself.
    Libraries,
}

/// One option.
#[derive(Debug)]
pub struct Declared {
    /// Its name.
    pub name: Name,
    /// What it takes.
    pub kind: Kind,
    /// What stands for its value in the program's help. A choice without it has two flags there, the second with `no-`.
    pub placeholder: &'static str,
    /// Who has it.
    pub reach: Reach,
    /// What it means, in words that suit every front end.
    pub help: &'static str,
}

impl Declared {
    /// The row of a table with this name, written with hyphens or underscores.
    pub fn find(table: &'static [Self], name: &str) -> Option<&'static Self> {
        table.iter().find(|option| option.name.0 == name.replace('-', "_"))
    }

    /// Its value from text.
    pub fn parse(&self, text: &OsStr) -> Result<Value> {
        let word = text.to_string_lossy().trim().to_lowercase();
        let (value, expected) = match self.kind {
            Kind::Switch | Kind::Choice => {
                let words = [(["yes", "true", "1"], true), (["no", "false", "0"], false)];
                (words.iter().find(|(words, _)| words.contains(&&*word)).map(|&(_, on)| Value::Bool(on)), "yes or no")
            }
            Kind::Count => (word.parse().ok().map(Value::Count), "a whole number, from 0 on"),
            Kind::Real => (word.parse().ok().map(Value::Real), "a number, such as 1e-10"),
            Kind::Path => ((!text.is_empty()).then(|| Value::Path(text.into())), "the name of a file"),
        };
        value.ok_or_else(|| bad_input!("{} is \"{}\"; it must be {expected}.", self.name, text.display()))
    }
}

/// The type of an option's field.
pub trait Field: Sized {
    /// What the option takes.
    const KIND: Kind;

    /// Nothing if the value is of another kind.
    fn from_value(value: &Value) -> Option<Self>;
}

macro_rules! fields {
    ($($type:ty: $kind:ident, $variant:ident($value:ident) => $converted:expr;)*) => {$(
        impl Field for $type {
            const KIND: Kind = Kind::$kind;

            fn from_value(value: &Value) -> Option<Self> {
                if let Value::$variant($value) = value { Some($converted) } else { None }
            }
        }
    )*};
}

fields! {
    bool: Switch, Bool(on) => *on;
    u64: Count, Count(count) => *count;
    usize: Count, Count(count) => usize::try_from(*count).unwrap_or(usize::MAX);
    f64: Real, Real(number) => *number;
    PathBuf: Path, Path(path) => path.clone();
}

impl<F: Field> Field for Option<F> {
    const KIND: Kind = if matches!(F::KIND, Kind::Switch) { Kind::Choice } else { F::KIND };

    fn from_value(value: &Value) -> Option<Self> {
        F::from_value(value).map(Some)
    }
}

/// The options that a user has given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings(BTreeMap<Name, Value>);

impl Settings {
    /// Returns the value that it had.
    pub fn set(&mut self, name: Name, value: Value) -> Option<Value> {
        self.0.insert(name, value)
    }

    /// Nothing if it was not given.
    pub fn get<F: Field>(&self, name: Name) -> Option<F> {
        F::from_value(self.0.get(&name)?)
    }

    pub(crate) fn has(&self, name: Name) -> bool {
        self.0.contains_key(&name)
    }

    /// Whether a switch is on.
    pub fn is_on(&self, name: Name) -> bool {
        self.get(name) == Some(true)
    }

    pub(crate) fn remove(&mut self, name: Name) {
        self.0.remove(&name);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Name, &Value)> {
        self.0.iter().map(|(&name, value)| (name, value))
    }

    /// Makes the names of files relative to the folder.
    pub(crate) fn rebase(&mut self, folder: &Path) {
        for value in self.0.values_mut() {
            if let Value::Path(path) = value {
                *path = in_folder(folder, path);
            }
        }
    }
}

/// A path that is relative to the folder. A leading `..` cancels the folder's last name, unless that is a link.
pub(crate) fn in_folder(folder: &Path, path: &Path) -> PathBuf {
    match (folder.parent().filter(|_| folder.file_name().is_some() && !folder.is_symlink()), path.strip_prefix("..")) {
        (Some(parent), Ok(rest)) => in_folder(parent, rest),
        _ => folder.join(path),
    }
}

/// Declares a struct of options and their table. A row under `fields` is
/// `NAME field: Type = default, "placeholder", Reach;` below its help. One under `others` has no field of its own, and
/// whoever wants it reads it from the [`Settings`]. The struct's own fields are no options.
macro_rules! declare {
    (
        $(#[$attribute:meta])*
        pub struct $options:ident { $($(#[$own_attribute:meta])* $visibility:vis $own:ident: $own_type:ty = $own_default:expr,)* }
        $(#[$table_attribute:meta])*
        pub static $table:ident;
        others { $($(#[doc = $other_help:literal])+ $OTHER:ident $other:ident: $other_type:ty, $other_placeholder:literal, $other_reach:ident;)* }
        fields { $($(#[doc = $help:literal])+ $NAME:ident $field:ident: $type:ty = $default:expr, $placeholder:literal, $reach:ident;)* }
    ) => {
        $(#[$attribute])*
        pub struct $options {
            $($(#[$own_attribute])* $visibility $own: $own_type,)*
            $($(#[doc = $help])+ pub $field: $type,)*
        }

        $($(#[doc = $other_help])+ pub const $OTHER: Name = Name(stringify!($other));)*
        $($(#[doc = $help])+ pub const $NAME: Name = Name(stringify!($field));)*

        $(#[$table_attribute])*
        pub static $table: &[$crate::options::Declared] = &[
            $(declare!(@row $OTHER, $other_type, $other_placeholder, $other_reach, $($other_help)+),)*
            $(declare!(@row $NAME, $type, $placeholder, $reach, $($help)+),)*
        ];

        impl $options {
            /// With the defaults for all that is not given.
            fn filled(settings: &$crate::options::Settings) -> Self {
                Self { $($own: $own_default,)* $($field: settings.get($NAME).unwrap_or($default),)* }
            }

            /// The fields as text, for comparing the processes'. They may reach a file by different names.
            fn written(&self) -> Vec<(Name, String)> {
                let text = |kind, text: String| match kind {
                    $crate::options::Kind::Path => (text == "None").to_string(),
                    _ => text,
                };
                vec![$(($NAME, text(<$type as $crate::options::declare::Field>::KIND, format!("{:?}", self.$field))),)*]
            }
        }
    };
    (@row $NAME:ident, $type:ty, $placeholder:literal, $reach:ident, $($help:literal)+) => {
        $crate::options::Declared {
            name: $NAME,
            kind: <$type as $crate::options::declare::Field>::KIND,
            placeholder: $placeholder,
            reach: $crate::options::Reach::$reach,
            help: concat!($($help),+).trim_ascii(),
        }
    };
}

pub(super) use declare;
