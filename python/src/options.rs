//! The library's options as Python's arguments.

use hbs::options::{BALANCE, BALANCE_BY, COMPRESSION, Declared, GUESS, ITERATION, Kind, Reach, Settings, Value};
use pyo3::prelude::*;
use pyo3::types::PyDict;

fn declared(name: &str) -> Option<&'static Declared> {
    [COMPRESSION, ITERATION].into_iter().find_map(|table| Declared::find(table, name))
}

/// An option as an argument.
pub fn as_argument(name: &str, value: Option<&str>) -> String {
    let value = match (declared(name).map(|option| option.kind), value) {
        (Some(Kind::Choice), Some(value)) => Some(if value == "yes" { "True" } else { "False" }),
        // The entries may be a function too.
        (Some(Kind::Choice), None) if name != "add-shift" => Some("True"),
        (Some(Kind::Switch), None) if name != "entries" => Some("True"),
        _ => value,
    };
    let name = match name.replace('-', "_") {
        name if name == GUESS.0 => "x0".into(),
        name if name == BALANCE_BY.0 => BALANCE.0.into(),
        name if name == "points_at" => "at".into(),
        name => name,
    };
    name + &value.map_or(String::new(), |value| format!("={value}"))
}

/// The name, the kind and the help of each option of a compression, or of an iteration.
#[pyfunction]
pub fn declared_options(of_iteration: bool) -> Vec<(&'static str, String, &'static str)> {
    let ours =
        if of_iteration { ITERATION } else { COMPRESSION }.iter().filter(|option| option.reach != Reach::Program);
    ours.map(|option| (option.name.0, format!("{:?}", option.kind), option.help)).collect()
}

/// A switch or a choice that was given as text. Nothing if the text is neither yes nor no.
#[pyfunction]
pub fn is_yes(name: &str, text: &str) -> Option<bool> {
    Some(declared(name)?.parse(text.as_ref()).ok()? == Value::Bool(true))
}

/// The items that are options of the table. The package has given them the types of their kinds.
pub fn settings(table: &[Declared], given: &Bound<'_, PyDict>) -> PyResult<Settings> {
    let mut settings = Settings::default();
    for option in table {
        let Some(item) = given.get_item(option.name.0)? else { continue };
        let value = match option.kind {
            Kind::Switch | Kind::Choice => Value::Bool(item.extract()?),
            Kind::Count => Value::Count(item.extract()?),
            Kind::Real => Value::Real(item.extract()?),
            Kind::Path => Value::Path(item.extract()?),
        };
        settings.set(option.name, value);
    }
    Ok(settings)
}
