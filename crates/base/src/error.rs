//! The one error type. Collective functions return the same error on every process.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::message::{Name, Spelling, as_flag, spelled};

/// What went wrong. The text names the thing, the cause and the way out. Show it with `Display`, which
/// writes options as the program's flags; within the variants they stand between invisible marks.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// Bad usage or bad input.
    Input(String),
    /// A file could not be written, or failed while it was being read.
    Io(String),
    /// The operator failed, or returned a value that is not finite.
    Operator(String),
    /// The matrix is singular to working precision.
    Singular(String),
    /// The answer would have no correct digit.
    Accuracy(String),
    /// The run cannot fit in memory.
    Memory(String),
    /// A signal stopped the work.
    Interrupted(String),
}

/// The result of a fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl std::error::Error for Error {}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.spelled(as_flag))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple(self.parts().0).field(&self.to_string()).finish()
    }
}

impl Error {
    /// The name of the variant, and the message.
    fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Input(text) => ("Input", text),
            Self::Io(text) => ("Io", text),
            Self::Operator(text) => ("Operator", text),
            Self::Singular(text) => ("Singular", text),
            Self::Accuracy(text) => ("Accuracy", text),
            Self::Memory(text) => ("Memory", text),
            Self::Interrupted(text) => ("Interrupted", text),
        }
    }

    /// The text, with options as a front end writes them.
    pub fn spelled(&self, spelling: Spelling) -> String {
        spelled(self.parts().1, spelling)
    }

    /// The exit status of the program, which is also the status of a C call.
    pub fn status(&self) -> u8 {
        match self {
            Self::Io(_) | Self::Operator(_) | Self::Singular(_) | Self::Accuracy(_) => 1,
            Self::Input(_) | Self::Memory(_) => 2,
            Self::Interrupted(_) => 4,
        }
    }

    /// With a lower bound on the condition number, if there is one.
    pub fn singular(condition: Option<f64>) -> Self {
        let detail =
            condition.filter(|c| c.is_finite()).map(|c| format!(" (its condition number is at least {c:.0e})"));
        Self::Singular(format!(
            "the matrix is singular to working precision{}. A shift may make it regular.",
            detail.unwrap_or_default()
        ))
    }

    /// The same error with one more sentence.
    pub fn followed_by(self, sentence: &str) -> Self {
        self.reworded(&|text| format!("{text} {sentence}"))
    }

    /// The same error, of another option.
    pub fn renamed(self, from: Name, to: Name) -> Self {
        self.reworded(&|text| text.replace(&from.opening(), &to.opening()))
    }

    fn reworded(mut self, words: &dyn Fn(&str) -> String) -> Self {
        let (Self::Input(text)
        | Self::Io(text)
        | Self::Operator(text)
        | Self::Singular(text)
        | Self::Accuracy(text)
        | Self::Memory(text)
        | Self::Interrupted(text)) = &mut self;
        *text = words(text);
        self
    }
}

/// An [`Error::Input`] from a format string.
#[macro_export]
macro_rules! bad_input {
    ($($text:tt)*) => { $crate::Error::Input(format!($($text)*)) };
}

/// Is `Ok(())` if the condition holds, and else an [`Error::Input`].
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($text:tt)*) => {
        match $condition {
            true => $crate::Result::<()>::Ok(()),
            false => Err($crate::bad_input!($($text)*)),
        }
    };
}

/// Returns an [`Error::Input`] unless the condition holds.
#[macro_export]
macro_rules! require {
    ($($arguments:tt)*) => { $crate::ensure!($($arguments)*)? };
}

thread_local! {
    static CATCHING: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Runs `work`, and returns the text of its panic if it has one.
pub fn catch_quietly<R>(work: impl FnOnce() -> R) -> Result<R, String> {
    let (mut work, mut result) = (Some(work), None);
    catch_dynamic(&mut || result = work.take().map(|work| work())).map(|()| result.expect("the work has ended"))
}

#[inline(never)]
fn catch_dynamic(work: &mut dyn FnMut()) -> Result<(), String> {
    let outer = CATCHING.replace(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    CATCHING.set(outer);
    outcome.map_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        text.unwrap_or("unknown").to_owned()
    })
}

/// Whether a panic on this thread would be caught by [`catch_quietly`].
pub fn is_catching() -> bool {
    CATCHING.get()
}
