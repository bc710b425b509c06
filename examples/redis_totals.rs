//! Keeps the spend of each customer of the topic `orders` in the Redis hash `spend`, with no database.
//!
//! An order is `{"customer": "ann", "cents": 1200}`. With offsets in Kafka, a crash repeats records.
//! The write is idempotent all the same: Redis stores the last offset of each partition together with
//! the totals, and passes over the records that it has seen.
//!
//! ```sh
//! KAFKA_BROKERS=localhost:9092 REDIS_URL=redis://localhost cargo run --example redis_totals -- run
//! ```

use std::process::ExitCode;
use std::time::Duration;

use onceflow::{Batch, BoxError, Job, Offsets, Received};
use serde::Deserialize;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Takes four arguments for each order: its partition, offset, customer and cents.
const ADD_UNSEEN: &str = "
    for i = 1, #ARGV, 4 do
        if tonumber(ARGV[i + 1]) > tonumber(redis.call('HGET', KEYS[2], ARGV[i]) or -1) then
            redis.call('HINCRBY', KEYS[1], ARGV[i + 2], ARGV[i + 3])
            redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1])
        end
    end";

#[derive(Deserialize)]
struct Order {
    customer: String,
    cents: i64,
}

fn connect() -> Result<redis::Connection, BoxError> {
    let url = std::env::var("REDIS_URL").unwrap_or_else(|_| "redis://localhost".into());
    let connection = redis::Client::open(url)?.get_connection_with_timeout(TIMEOUT)?;
    connection.set_read_timeout(Some(TIMEOUT))?;
    connection.set_write_timeout(Some(TIMEOUT))?;
    Ok(connection)
}

fn add(connection: &mut redis::Connection, batch: Batch<Received<Order>>) -> Result<(), BoxError> {
    for records in batch.rows.chunks(1000) {
        let mut script = redis::cmd("EVAL");
        script.arg(ADD_UNSEEN).arg(2).arg("spend").arg("spend:offsets");
        for record in records {
            if let Some(order) = &record.value {
                script.arg(record.partition).arg(record.offset).arg(&order.customer).arg(order.cents);
            }
        }
        script.exec(connection)?;
    }
    Ok(())
}

fn main() -> ExitCode {
    let topic = std::env::var("TOPIC").unwrap_or_else(|_| "orders".into());
    let job = Job::new("redis-totals").offsets(Offsets::Kafka);
    job.kafka(topic.as_str()).with_metadata().json::<Order>().foreach_batch("redis", connect, add);
    onceflow::main(job)
}
