//! Libraries of functions. They are data like the keys, but belong to no database.
//!
//! They change only while every stripe is locked, so a snapshot has them as they were at its instant,
//! and the journal has their changes in order with all other writes.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::ops::Deref;
use std::sync::Arc;

use super::{Db, Store, footprint, reclaim};

/// About what the maps keep for a library or a function, besides its name.
const OVERHEAD: usize = 128;

/// A library's source, and what has been made of it.
pub struct Library {
    /// No other library has it.
    pub name: Box<str>,
    /// What is saved and replicated.
    pub code: Arc<[u8]>,
    /// The names of its functions. No other library has them, in any letter case.
    pub functions: Vec<Box<str>>,
    /// What runs them, which is nothing that the store knows of.
    pub compiled: Box<dyn Any + Send + Sync>,
    /// The bytes of `compiled` that count as used memory.
    pub compiled_size: usize,
}

/// Libraries whose names do not clash.
#[derive(Default)]
pub struct Libraries {
    by_name: BTreeMap<Box<str>, Arc<Library>>,
    /// By the function's name in lower case, with its position in the library.
    by_function: HashMap<Box<[u8]>, (Arc<Library>, usize)>,
    bytes: usize,
}

/// A name that is taken.
#[derive(Debug, PartialEq, Eq)]
pub enum Clash {
    /// A library's.
    Library(Box<str>),
    /// A function's.
    Function(Box<str>),
}

impl Library {
    fn size(&self) -> usize {
        let names = self.functions.iter().chain([&self.name]);
        let names = names.map(|name| 2 * footprint(name.len()) + OVERHEAD).sum::<usize>();
        footprint(self.code.len()) + names + self.compiled_size
    }

    fn function_keys(&self) -> impl Iterator<Item = Box<[u8]>> {
        self.functions.iter().map(|name| name.as_bytes().to_ascii_lowercase().into())
    }
}

impl Libraries {
    /// The number of libraries.
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    /// The number of functions in all of them.
    pub fn function_count(&self) -> usize {
        self.by_function.len()
    }

    /// What they add to the memory in use.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = &Library> {
        self.by_name.values().map(|library| &**library)
    }

    /// The library that has a function of this name in any letter case, and its position there.
    pub fn function(&self, name: &[u8]) -> Option<(Arc<Library>, usize)> {
        self.by_function.get(&*name.to_ascii_lowercase()).cloned()
    }

    /// Adds a library, unless one of its names is taken.
    pub fn insert(&mut self, library: Library) -> Result<(), Clash> {
        self.check(&library, |_| false)?;
        self.link(Arc::new(library));
        Ok(())
    }

    /// Whether `library` would fit, once those that are `leaving` had left.
    fn check(&self, library: &Library, leaving: impl Fn(&str) -> bool) -> Result<(), Clash> {
        if self.by_name.contains_key(&library.name) && !leaving(&library.name) {
            return Err(Clash::Library(library.name.clone()));
        }
        let is_taken = |key| self.by_function.get(&key).is_some_and(|it| !leaving(&it.0.name));
        let taken = library.function_keys().position(is_taken);
        taken.map_or(Ok(()), |at| Err(Clash::Function(library.functions[at].clone())))
    }

    fn link(&mut self, library: Arc<Library>) {
        for (position, key) in library.function_keys().enumerate() {
            self.by_function.entry(key).or_insert_with(|| (library.clone(), position));
        }
        self.bytes += library.size();
        self.by_name.insert(library.name.clone(), library);
    }

    fn unlink(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        library.function_keys().for_each(|key| _ = self.by_function.remove(&key));
        self.bytes -= library.size();
        true
    }
}

impl Store {
    /// The libraries. None changes until the result is dropped. Its holder must not wait for a stripe.
    pub fn libraries(&self) -> impl Deref<Target = Libraries> {
        self.libraries.read()
    }
}

/// Every stripe is locked for these.
impl Db<'_> {
    /// The store's libraries.
    pub fn libraries(&self) -> impl Deref<Target = Libraries> {
        self.store.libraries()
    }

    /// Adds all of `new`, or none. With `replaces`, they take the places of those of the same names.
    pub fn add_libraries(&mut self, new: Libraries, replaces: bool) -> Result<(), Clash> {
        let leaving = |name: &str| replaces && new.by_name.contains_key(name);
        new.iter().try_for_each(|library| self.libraries().check(library, leaving))?;
        self.change_libraries(|libraries| {
            new.by_name.keys().for_each(|name| _ = libraries.unlink(name));
            new.by_name.into_values().for_each(|library| libraries.link(library));
        });
        Ok(())
    }

    /// Returns whether there was such a library.
    pub fn remove_library(&mut self, name: &str) -> bool {
        let exists = self.libraries().by_name.contains_key(name);
        exists && self.change_libraries(|libraries| libraries.unlink(name))
    }

    /// Replaces every library.
    pub fn adopt_libraries(&mut self, new: Libraries) {
        let old = self.change_libraries(|libraries| mem::replace(libraries, new));
        let bytes = old.bytes;
        reclaim::dispose(old, bytes);
    }

    fn change_libraries<R>(&mut self, change: impl FnOnce(&mut Libraries) -> R) -> R {
        self.count_keyless_change();
        let libraries = &mut *self.store.libraries.write();
        let before = libraries.bytes;
        let outcome = change(libraries);
        let growth = libraries.bytes.cast_signed() - before.cast_signed();
        self.store.memory.add(growth);
        self.growth += growth;
        outcome
    }
}
