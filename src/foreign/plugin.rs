//! An operator from a shared library that exports `hbs_plugin_init`.

use std::ffi::CString;
use std::path::Path;
use std::rc::Rc;

use super::floats::as_host;
use super::operator::{HBS_COMPLEX, HBS_FORWARD_ONLY, hbs_operator, hbs_plugin_entry};
use crate::Operator;
use crate::operator::{AnyOperator, Border, Relaid, pass_on};
use crate::prelude::*;

/// A plugin that has described its operator. Its library is never unloaded, since it may have started threads.
pub(crate) struct Plugin {
    described: hbs_operator,
    own: Layout,
    /// Consecutive rows, as files need, and their coordinates.
    pub layout: Layout,
    pub points: Option<Mat<f64>>,
    _comm: Comm,
}

impl Plugin {
    /// `comm` must have MPI. The last so many unknowns have no point. Collective.
    pub fn load(comm: &Comm, path: &Path, arguments: &str, border: usize) -> Result<Rc<Self>> {
        let name = path.display();
        let find = || {
            let file =
                std::fs::canonicalize(path).map_err(|cause| bad_input!("cannot read the plugin {name}: {cause}."))?;
            // SAFETY: the user asked for this code to be run.
            let library = Box::leak(Box::new(
                as_host(|| unsafe { libloading::Library::new(file) })
                    .map_err(|cause| bad_input!("cannot load the plugin {name}: {cause}."))?,
            ));
            // SAFETY: the header gives the symbol this type.
            let entry = unsafe { library.get::<hbs_plugin_entry>(b"hbs_plugin_init") }.ok().and_then(|symbol| *symbol);
            let arguments = CString::new(arguments).map_err(|_| bad_input!("the plugin's arguments contain a NUL."))?;
            let fault = || bad_input!("the plugin {name} does not export hbs_plugin_init; see hbs.h.");
            Ok((entry.ok_or_else(fault)?, arguments))
        };
        let (entry, arguments) = comm.agree(find())?;
        // SAFETY: our communicator is live; zero is valid for every field; and the plugin keeps the header's contract.
        unsafe {
            let theirs = Comm::from_raw(comm.raw().expect("plugins run with MPI"))?;
            // A plugin that was compiled with the header of another release may write a longer structure.
            let mut room: [hbs_operator; 2] = std::mem::zeroed();
            let status =
                as_host(|| entry(theirs.raw().expect("just duplicated"), arguments.as_ptr(), room.as_mut_ptr()));
            let described = room[0];
            let how = format!("with status {status} on process {}", comm.process());
            let failure = Error::Operator(format!("the plugin {name} failed to start, {how}."));
            comm.agree(if status == 0 { Ok(()) } else { Err(failure) })?;
            let (own, points) = described.geometry(comm, [1, border])?;
            let (layout, inner) = (own.unlabelled(), |whole: &Layout| Border::new(whole, border).map(|own| own.inner));
            let route =
                if border > 0 { Route::new(&inner(&own)?, &inner(&layout)?) } else { Route::new(&own, &layout) }?;
            let points = points.map(|points| route.forward(points.as_ref()).view().to_owned());
            Ok(Rc::new(Self { described, own, layout, points, _comm: theirs }))
        }
    }

    pub fn is_complex(&self) -> bool {
        self.described.scalar == HBS_COMPLEX
    }

    pub fn lacks_adjoint(&self) -> bool {
        self.described.structure == HBS_FORWARD_ONLY
    }

    pub fn symmetry(&self) -> Symmetry {
        self.described.symmetry()
    }

    /// `T` must be the plugin's scalar. Collective.
    pub fn operator<T: Scalar>(self: &Rc<Self>) -> Result<AnyOperator<'static, T>> {
        assert_eq!(T::COMPLEX, self.is_complex(), "the plugin's scalar");
        // SAFETY: the result keeps the plugin alive.
        let operator = Relaid::new(unsafe { self.described.wrap::<T>(&self.own) }?, &self.layout)?;
        Ok(Box::new(Plugged { operator, _plugin: self.clone() }))
    }
}

impl Drop for Plugin {
    fn drop(&mut self) {
        if let Some(release) = self.described.release {
            // SAFETY: the plugin gave this function for this context.
            as_host(|| unsafe { release(self.described.context) })
        }
    }
}

struct Plugged<T> {
    operator: Relaid<AnyOperator<'static, T>>,
    _plugin: Rc<Plugin>,
}

impl<T: Scalar> Operator<T> for Plugged<T> {
    pass_on!(self => self.operator; layout, multiply, fill_entries, batch, is_stored);
}
