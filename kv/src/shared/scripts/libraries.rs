//! Making the store's libraries from their sources, and finding again what runs them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdma_kv_lua::{Engine, Failure, Function, HAS_INTERPRETER, Instance, Source};
use rdma_kv_store::{Clash, Libraries, Library, footprint};

/// How long a library's body may run for `FUNCTION LOAD`, as in Valkey.
const LOADING: Duration = Duration::from_millis(500);

/// A library that has once been loaded gets much longer, since this machine may be slower.
const RELOADING: Duration = Duration::from_secs(10);

/// Where libraries come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A client's `FUNCTION LOAD`.
    New,
    /// A client's `FUNCTION RESTORE`. All its libraries share one limit, since other clients wait.
    Payload,
    /// A file or a primary. A build without the interpreter keeps these, and passes them on.
    Kept,
}

/// Why sources make no libraries.
pub(crate) enum Rejection {
    /// With the library's name, if it has a valid one.
    Failed(Option<Box<str>>, Failure),
    Clash(Clash),
}

/// Compiles `sources` in `engine`, or in a new one. It changes nothing that a client can see.
pub(crate) async fn compile_libraries(
    sources: Vec<Arc<[u8]>>,
    origin: Origin,
    mut engine: Option<Engine>,
) -> Result<Libraries, Rejection> {
    let (mut libraries, started) = (Libraries::default(), Instant::now());
    for code in sources {
        let source = Source::new(code.clone()).map_err(|it| Rejection::Failed(None, it))?;
        let (name, functions) = (source.name.clone(), Vec::new());
        let mut library =
            Library { name, code, functions, compiled: Box::new(()), compiled_size: 0 };
        if HAS_INTERPRETER || origin != Origin::Kept {
            let limit = match origin {
                Origin::New => LOADING,
                Origin::Payload => RELOADING.checked_sub(started.elapsed()).ok_or_else(too_slow)?,
                Origin::Kept => RELOADING,
            };
            let loaded = engine.get_or_insert_with(Engine::start).load(source, limit).await;
            let instance =
                loaded.map_err(|it| Rejection::Failed(Some(library.name.clone()), it))?;
            library.functions.extend(instance.functions().iter().map(|it| it.name.clone()));
            library.compiled_size = instance.functions().iter().map(size).sum();
            library.compiled = Box::new(instance);
        }
        libraries.insert(library).map_err(Rejection::Clash)?;
    }
    Ok(libraries)
}

/// What runs a library's functions, unless this build has no interpreter.
pub(crate) fn instance_of(library: &Library) -> Option<&Instance> {
    library.compiled.downcast_ref()
}

/// The engine that they all live in. It ends with the last of them.
pub(crate) fn engine_of(libraries: &Libraries) -> Option<Engine> {
    libraries.iter().next().and_then(instance_of).map(|instance| instance.engine().clone())
}

fn too_slow() -> Rejection {
    let text = "ERR FUNCTION RESTORE timeout".into();
    Rejection::Failed(None, Failure { text, is_counted: false })
}

fn size(function: &Function) -> usize {
    let description = function.description.as_ref().map_or(0, |text| text.len());
    size_of::<Function>() + footprint(function.name.len()) + footprint(description)
}

impl From<Rejection> for io::Error {
    fn from(rejection: Rejection) -> Self {
        /// The most of an error, which a library may choose, that gets into the log.
        const MAX_SHOWN: usize = 512;

        let reason = match rejection {
            Rejection::Failed(name, Failure { text, .. }) => {
                let which = name.map_or("a library".into(), |name| format!("the library {name}"));
                let text = String::from_utf8_lossy(&text[..text.len().min(MAX_SHOWN)]);
                format!("{which} does not load: {text:?}")
            }
            Rejection::Clash(Clash::Library(name)) => format!("the library {name} comes twice"),
            Rejection::Clash(Clash::Function(name)) => {
                format!("the function {name:.MAX_SHOWN$} is in two libraries")
            }
        };
        Self::new(io::ErrorKind::InvalidData, reason)
    }
}
