//! Runs its own SQL for each partition of the topic `amounts`, in the batch's transaction.
//!
//! Run `CREATE TABLE receipts (batch bigint, partition int, offsets int8range, total bigint)` first.
//!
//! ```sh
//! KAFKA_BROKERS=localhost:9092 DATABASE_URL=postgres://localhost/shop cargo run --example partition_sql -- run
//! ```

use std::process::ExitCode;

use onceflow::{Job, sqlx};

fn main() -> ExitCode {
    let topic = std::env::var("TOPIC").unwrap_or_else(|_| "amounts".into());
    let job = Job::new("partition-sql");
    job.kafka(topic.as_str()).json::<i64>().foreach_partition("receipts", |batch, transaction| {
        Box::pin(async move {
            let range = &batch.ranges[0];
            sqlx::query("INSERT INTO receipts VALUES ($1, $2, int8range($3, $4), $5)")
                .bind(batch.id)
                .bind(range.partition)
                .bind(range.from)
                .bind(range.until)
                .bind(batch.rows.iter().sum::<i64>())
                .execute(transaction)
                .await?;
            Ok(())
        })
    });
    onceflow::main(job)
}
