//! The deadlines of the fields of hashes.
