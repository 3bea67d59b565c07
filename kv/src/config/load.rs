//! Reading configuration files, and the files that they include.

use std::io;
use std::path::{Path, PathBuf};

use super::directive::{Draft, Place, one_line};
use super::files::{Files, MAX_BYTES, MAX_FILES};
use super::settings::Setting;
use super::{Config, ConfigError, syntax, users};

/// The most files that may include one another in a chain.
const MAX_DEPTH: usize = 16;

pub(super) struct Loader<'a> {
    pub(super) draft: Draft,
    files: &'a dyn Files,
    /// The identities of the files that are being read, outermost first.
    open: Vec<PathBuf>,
    files_left: usize,
    bytes_left: usize,
    /// Whether to pass over lines that are wrong.
    is_lenient: bool,
}

impl<'a> Loader<'a> {
    pub(super) fn new(files: &'a dyn Files) -> Self {
        Self {
            draft: Draft::default(),
            files,
            open: Vec::new(),
            files_left: MAX_FILES,
            bytes_left: MAX_BYTES,
            is_lenient: false,
        }
    }

    /// What `text` would set as the file at `path`, but for any lines that are wrong.
    pub(super) fn skim(files: &'a dyn Files, path: &Path, text: &[u8]) -> Config {
        let mut loader = Self { is_lenient: true, ..Self::new(files) };
        let _ = loader.text(path, Ok(text.into()), Place::Flag);
        loader.draft.finish().0
    }

    pub(super) fn file(&mut self, path: &Path, from: Place<'_>) -> Result<(), ConfigError> {
        self.spend_file(from)?;
        self.text(path, self.files.read(path), from)
    }

    /// Takes the contents of `path`, which was named at `from`.
    pub(super) fn text(
        &mut self,
        path: &Path,
        contents: io::Result<Vec<u8>>,
        from: Place<'_>,
    ) -> Result<(), ConfigError> {
        let failure =
            |reason: &str| from.error(format_args!("cannot read {}: {reason}", one_line(path)));
        let identity = self.files.identity(path);
        if self.open.contains(&identity) {
            return Err(failure("it includes itself"));
        } else if self.open.len() == MAX_DEPTH {
            return Err(failure("includes are nested more than 16 deep"));
        }
        let bytes = contents.map_err(|error| failure(&error.to_string()))?;
        let left = self.bytes_left.checked_sub(bytes.len());
        self.bytes_left = left.ok_or_else(|| failure("the configuration is larger than 16 MiB"))?;
        let text = syntax::decode(bytes).map_err(|reason| failure(&reason))?;

        self.open.push(identity);
        let outcome = syntax::lines(&text).zip(1..).try_for_each(|(line, number)| {
            let outcome = self.line(line, Place::Line(path, number));
            if self.is_lenient { Ok(()) } else { outcome }
        });
        self.open.pop();
        outcome
    }

    pub(super) fn directive(
        &mut self,
        name: &str,
        values: &[String],
        place: Place<'_>,
    ) -> Result<(), ConfigError> {
        match values {
            _ if !name.eq_ignore_ascii_case("include") => self.draft.apply(name, values, place),
            [pattern] => self.include(pattern, place),
            _ => Err(place.error("include takes one path")),
        }
    }

    pub(super) fn finish(self) -> Result<Config, ConfigError> {
        let (config, objection) = self.draft.finish();
        objection.map_or(Ok(config), Err)
    }

    fn line(&mut self, line: &[u8], place: Place<'_>) -> Result<(), ConfigError> {
        if let Some(words) = users::declaration(line) {
            self.draft.declare(words, place);
            return Ok(());
        }
        match syntax::words(line).map_err(|reason| place.error(reason))?.split_first() {
            // Explaining a line costs far more than reading it.
            Some((name, _)) if self.is_lenient && !can_set(name) => Ok(()),
            Some((name, values)) => self.directive(name, values, place),
            None => Ok(()),
        }
    }

    /// As in Valkey, a relative path is in `dir` as set so far, and a pattern may match nothing.
    fn include(&mut self, pattern: &str, place: Place<'_>) -> Result<(), ConfigError> {
        let dir = &self.draft.config.dir;
        if !pattern.contains(['*', '?', '[']) {
            return self.file(&dir.join(pattern), place);
        }
        let paths = self.files.matching(dir, pattern);
        self.spend_file(place)?;
        let paths =
            paths.map_err(|error| place.error(format_args!("cannot list {pattern:?}: {error}")))?;
        paths.iter().try_for_each(|path| self.file(path, place))
    }

    fn spend_file(&mut self, place: Place<'_>) -> Result<(), ConfigError> {
        let left = self.files_left.checked_sub(1);
        self.files_left =
            left.ok_or_else(|| place.error("the configuration has more than 1,024 files"))?;
        Ok(())
    }
}

fn can_set(directive: &str) -> bool {
    Setting::find(directive.as_bytes()).is_some()
        || ["include", "loadmodule"].iter().any(|it| it.eq_ignore_ascii_case(directive))
}
