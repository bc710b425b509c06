//! Kafka in, Postgres out, every record counted once.

#[allow(dead_code, unused_imports)]
mod format;
