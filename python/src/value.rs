//! From Python's objects to commands, and from replies to Python's objects.

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};
use rdma_kv_client::{Command, Value};

use crate::buffer::Export;
use crate::error::{InvalidError, ResponseError};

/// Calls `f` with the bytes of a key or another argument.
pub(crate) fn with_bytes<R>(arg: &Bound<'_, PyAny>, f: impl FnOnce(&[u8]) -> R) -> PyResult<R> {
    if let Ok(text) = arg.cast::<PyString>() {
        Ok(f(text.to_str()?.as_bytes()))
    } else if let Ok(bytes) = arg.cast::<PyBytes>() {
        Ok(f(bytes.as_bytes()))
    } else if arg.is_none() || arg.is_instance_of::<PyBool>() {
        Err(PyTypeError::new_err(format!("an argument is text, a number or a buffer, not {arg}")))
    } else if arg.is_instance_of::<PyInt>() {
        let py = arg.py();
        Ok(f(py.get_type::<PyInt>().call1((arg,))?.str()?.to_str()?.as_bytes()))
    } else if let Ok(number) = arg.cast::<PyFloat>() {
        Ok(f(format!("{:?}", number.value()).as_bytes()))
    } else if arg.hasattr("__float__")? && !arg.hasattr("__len__")? {
        // Such as NumPy's numbers, whose buffer holds their binary form.
        let method = if arg.hasattr("__index__")? { "__index__" } else { "__float__" };
        with_bytes(&arg.call_method0(method)?, f)
    } else {
        Ok(f(Export::of(arg)?.bytes()))
    }
}

/// Each item of a list or another iterable. A string is one too, but is never meant as one.
pub(crate) fn each<'py, T>(
    items: &Bound<'py, PyAny>,
    mut convert: impl FnMut(&Bound<'py, PyAny>) -> PyResult<T>,
) -> PyResult<Vec<T>> {
    if items.is_instance_of::<PyString>() || items.is_instance_of::<PyBytes>() {
        return Err(PyTypeError::new_err("a list is needed, not a single string"));
    }
    items.try_iter()?.map(|item| convert(&item?)).collect()
}

pub(crate) fn keys(keys: &Bound<'_, PyAny>) -> PyResult<Vec<Vec<u8>>> {
    each(keys, |key| with_bytes(key, <[u8]>::to_vec))
}

pub(crate) fn command<'py>(
    words: impl IntoIterator<Item = Bound<'py, PyAny>>,
) -> PyResult<Command> {
    let mut words = words.into_iter();
    let name = words.next().ok_or_else(|| InvalidError::new_err("a command needs a name"))?;
    let command = with_bytes(&name, |name| Command::new(name))?;
    words.try_fold(command, |command, word| with_bytes(&word, |word| command.arg(word)))
}

pub(crate) fn commands(commands: &Bound<'_, PyAny>) -> PyResult<Vec<Command>> {
    each(commands, |words| command(each(words, |word| Ok(word.clone()))?))
}

/// An error among its elements becomes an exception object, and is not raised.
pub(crate) fn object(py: Python<'_>, value: Value) -> PyResult<Py<PyAny>> {
    match value {
        Value::Null => Ok(py.None()),
        Value::Bulk(bytes) | Value::Verbatim { text: bytes, .. } => {
            Ok(PyBytes::new(py, &bytes).into())
        }
        Value::Simple(text) => String::from_utf8_lossy(&text).into_py_any(py),
        Value::Error(text) => {
            let text = String::from_utf8_lossy(&text).into_owned();
            Ok(ResponseError::new_err(text).into_value(py).into())
        }
        Value::Integer(number) => number.into_py_any(py),
        Value::Boolean(truth) => truth.into_py_any(py),
        Value::Double(number) => number.into_py_any(py),
        Value::BigNumber(digits) => Ok(py.get_type::<PyInt>().call1((&digits[..],))?.unbind()),
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            let items = items.into_iter().map(|item| object(py, item));
            items.collect::<PyResult<Vec<_>>>()?.into_py_any(py)
        }
        Value::Map(pairs) => {
            let map = PyDict::new(py);
            for (key, value) in pairs {
                let key = object(py, key)?.into_bound(py);
                let tuple =
                    key.cast::<PyList>().ok().map(|list| PyTuple::new(py, list)).transpose()?;
                map.set_item(tuple.map_or(key, Bound::into_any), object(py, value)?)?;
            }
            Ok(map.into())
        }
        Value::Attributed { value, .. } => object(py, *value),
    }
}
