//! Integration tests, on a real Kafka and a real Postgres. `make test` starts both.
//!
//! They share one binary because each would otherwise link DataFusion again.

mod back;
mod cluster;
mod crashes;
mod formats;
mod harness;
mod job_file;
mod operations;
mod preview;
mod queries;
mod reading;
mod stored_ledgers;
mod support;
mod tables;
mod tutorial;
