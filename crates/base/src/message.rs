//! Options within messages. The library names an option by its value, and each front end spells it in its own way.
//!
//! A message is a `String`, as [`Error`](crate::Error) shows it to callers. An option in it is the program's flag
//! between two invisible marks, so no text of the user's is ever taken for one.

use std::fmt::{self, Display};

const OPEN: char = '\u{2063}';
const CLOSE: char = '\u{2064}';

/// The name of an option, with underscores. Formatting it puts it into a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub &'static str);

impl Name {
    /// As the program and its configs write it.
    pub fn with_hyphens(self) -> String {
        self.0.replace('_', "-")
    }

    /// The option with a value, for a message.
    pub fn set_to(self, value: impl Display) -> String {
        format!("{} {value}{CLOSE}", self.opening())
    }

    pub(crate) fn opening(self) -> String {
        format!("{OPEN}--{}", self.with_hyphens())
    }
}

impl Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{CLOSE}", self.opening())
    }
}

/// How a front end writes an option, given its name with hyphens and perhaps a value.
pub type Spelling = fn(&str, Option<&str>) -> String;

/// The program's spelling, which reports and Rust callers get too.
pub fn as_flag(name: &str, value: Option<&str>) -> String {
    value.map_or(format!("--{name}"), |value| format!("--{name} {value}"))
}

/// The message with its options written out.
pub fn spelled(message: &str, spelling: Spelling) -> String {
    let mut pieces = message.split(OPEN);
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let Some((option, rest)) = piece.strip_prefix("--").and_then(|piece| piece.split_once(CLOSE)) else {
            text += &format!("{OPEN}{piece}");
            continue;
        };
        text +=
            &option.split_once(' ').map_or_else(|| spelling(option, None), |(name, value)| spelling(name, Some(value)));
        text += rest;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_options_are_spelled() {
        let message = format!("--odd{OPEN}.h5 needs {}, or {}.", Name("max_columns"), Name("rank").set_to(26));
        assert_eq!(spelled(&message, as_flag), format!("--odd{OPEN}.h5 needs --max-columns, or --rank 26."));
        let other: Spelling = |name, value| format!("<{name}|{}>", value.unwrap_or_default());
        assert_eq!(spelled(&message, other), format!("--odd{OPEN}.h5 needs <max-columns|>, or <rank|26>."));
    }
}
