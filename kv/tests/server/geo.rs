//! Geospatial indexes.
