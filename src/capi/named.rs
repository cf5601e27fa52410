//! Options that C sets by name.
//!
//! A structure holds only the number of its list. Lists never change and are never freed, so the structure can be copied
//! and needs no destructor. Equal lists are one.

use std::ffi::c_char;
use std::sync::{Mutex, PoisonError};

use super::call::text;
use crate::Result;
use crate::error::{bad_input, require};
use crate::options::{Declared, Reach, Settings};

/// List number k is at k − 1, and number 0 is empty.
static LISTS: Mutex<Vec<Settings>> = Mutex::new(Vec::new());

fn list(number: i64) -> Result<Settings> {
    let lists = LISTS.lock().unwrap_or_else(PoisonError::into_inner);
    let found = usize::try_from(number).ok().and_then(|number| match number.checked_sub(1) {
        Some(at) => lists.get(at).cloned(),
        None => Some(Settings::default()),
    });
    found.ok_or_else(|| {
        bad_input!("the field named is {number}. Zero the structure, and set options by name on each process.")
    })
}

/// Makes `number` that of its list with one more option of the table.
///
/// # Safety
/// `name` and `value` are null or C strings.
pub(super) unsafe fn set(
    table: &'static [Declared],
    number: &mut i64,
    name: *const c_char,
    value: *const c_char,
) -> Result<()> {
    // SAFETY: as the caller promises.
    let (name, value) =
        unsafe { (text(name, "the option's name")?.to_string_lossy(), text(value, "the option's value")?) };
    let is_ours = |option: &&Declared| option.reach != Reach::Program;
    let option = Declared::find(table, &name).filter(is_ours).ok_or_else(|| {
        let known: Vec<String> = table.iter().filter(is_ours).map(|option| option.name.to_string()).collect();
        bad_input!("there is no option \"{name}\"; the options are {}.", known.join(", "))
    })?;
    let mut settings = list(*number)?;
    settings.set(option.name, option.parse(value)?);
    let mut lists = LISTS.lock().unwrap_or_else(PoisonError::into_inner);
    let at = lists.iter().position(|list| *list == settings).unwrap_or(lists.len());
    if at == lists.len() {
        lists.push(settings);
    }
    *number = at as i64 + 1;
    Ok(())
}

/// The options of a structure's fields, with those of its list.
pub(super) fn joined(mut fields: Settings, number: i64) -> Result<Settings> {
    for (name, value) in list(number)?.iter() {
        let earlier = fields.set(name, value.clone());
        require!(
            earlier.is_none_or(|earlier| earlier == *value),
            "{name} has one value by name and another in its field; keep one."
        );
    }
    Ok(fields)
}
