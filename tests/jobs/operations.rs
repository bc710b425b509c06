//! A job for the tests of health checks. It reads `TOPIC`, and is named after it.

use onceflow::{Job, Table};

pub fn job(name: &str) -> Option<Job> {
    (name == "operations-hanging").then(|| {
        let topic = std::env::var("TOPIC").expect("TOPIC is set");
        let job = Job::new(&topic).kafka_property("session.timeout.ms", "3000");
        let job = job.kafka_property("max.poll.interval.ms", "3000");
        let words = job.kafka(topic.as_str()).text().map(|word| {
            if word == "hang" {
                loop {
                    std::thread::park();
                }
            }
            (word,)
        });
        words.to_postgres(Table::append("words").column("word", "text"));
        job
    })
}
