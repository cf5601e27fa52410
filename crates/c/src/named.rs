//! Options that C sets by name. A structure holds them as text, so it can be copied and needs no destructor.

use std::ffi::{OsStr, c_char};
use std::os::unix::ffi::OsStrExt;

use hbs::options::{Declared, POINTS, Reach, Settings};

use crate::call::text;
use crate::prelude::*;

/// The names with their values. Each of these ends with a NUL, and so does the list.
fn listed(room: &[c_char]) -> Vec<[&[u8]; 2]> {
    let texts: Vec<&[u8]> = bytemuck::cast_slice(room).split(|&byte: &u8| byte == 0).collect();
    texts.as_chunks().0.iter().copied().take_while(|[name, _]| !name.is_empty()).collect()
}

/// Puts an option of the table into the list, in the place of any earlier value.
///
/// # Safety
/// `name` and `value` are null or C strings.
pub(super) unsafe fn set(
    table: &'static [Declared],
    room: &mut [c_char],
    [name, value]: [*const c_char; 2],
) -> Result<()> {
    // SAFETY: as the caller promises.
    let (name, value) =
        unsafe { (text(name, "the option's name")?.to_string_lossy(), text(value, "the option's value")?) };
    let is_ours = |option: &&Declared| option.reach != Reach::Program || option.name == POINTS;
    let option = Declared::find(table, &name).filter(is_ours).ok_or_else(|| {
        let known: Vec<String> = table.iter().filter(is_ours).map(|option| option.name.to_string()).collect();
        bad_input!("there is no option \"{name}\"; the options are {}.", known.join(", "))
    })?;
    option.parse(value)?;
    let new = [option.name.0.as_bytes(), value.as_bytes()];
    let others = listed(room).into_iter().filter(|[name, _]| *name != new[0]);
    let mut bytes = others.chain([new]).flatten().collect::<Vec<_>>().join(&0);
    require!(bytes.len() + 2 <= room.len(), "the options by name take more than {} bytes.", room.len());
    bytes.resize(room.len(), 0);
    room.copy_from_slice(bytemuck::cast_slice(&bytes));
    Ok(())
}

/// The options of a structure's fields, with those of its list.
pub(super) fn joined(table: &'static [Declared], mut fields: Settings, room: &[c_char]) -> Result<Settings> {
    for [name, value] in listed(room) {
        let option = Declared::find(table, &String::from_utf8_lossy(name));
        let option =
            option.ok_or_else(|| bad_input!("the field named is damaged. Zero the structure before you use it."))?;
        let value = option.parse(OsStr::from_bytes(value))?;
        let is_new = fields.set(option.name, value.clone()).is_none_or(|earlier| earlier == value);
        require!(is_new, "{} has one value by name and another in its field; keep one.", option.name);
    }
    Ok(fields)
}
