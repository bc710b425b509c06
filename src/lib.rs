//! Kafka in, Postgres out, every record counted once.
