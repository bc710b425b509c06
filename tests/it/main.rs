//! Integration tests, on a real Kafka and a real Postgres. `make test` starts both.
//!
//! They share one binary because each would otherwise link DataFusion again.

mod back;
mod cluster;
mod copy_encoding;
mod crashes;
mod event_time;
mod formats;
mod harness;
mod job_file;
mod library_examples;
mod library_io;
mod library_state;
mod offsets;
mod operations;
mod operators;
mod preview;
mod queries;
mod reading;
mod spark_cases;
mod stored_ledgers;
mod support;
mod tables;
mod tutorial;
