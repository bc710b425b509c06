//! The ledger in Postgres. This is the only code that knows its tables.

mod database;

pub(crate) use database::{Database, classify};
