//! Constraints blame the record that breaks them, and no other.

use onceflow::{OnError, Table};
use serde_json::json;

use super::{assert_dead_letters, job_body, library_job, sink};
use crate::support::{Database, JobFile, Topic};

#[test]
fn upserts_are_judged_in_the_order_of_their_records() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        "CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE CHECK (email <> ''));
        INSERT INTO users VALUES (1, 'a'), (2, 'b'), (3, 'c')",
    );
    // Two users swap addresses by way of a third, which their last rows alone cannot do.
    let changes = [(1, "spare"), (2, "a"), (1, "b"), (4, "c"), (5, "e"), (5, "")];
    topic.produce(changes.map(|(id, email)| json!({ "id": id, "email": email })));
    topic.produce([json!({ "email": "nobody" })]);
    let body = job_body(&topic, "id = 'int', email = 'text'", "users", "SELECT * FROM input") + "key = ['id']";
    JobFile::new(&database, &body).catch_up();
    assert_eq!(database.rows("SELECT * FROM users ORDER BY id"), ["1|b", "2|a", "3|c", "5|e"]);
    assert_dead_letters(&database, &[(3, "users_email_key"), (5, "users_email_check"), (6, "NULL")]);
}

#[test]
fn a_table_is_written_after_those_that_it_refers_to_and_deferred_keys_blame_a_record() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        "CREATE TABLE products (sku text PRIMARY KEY); INSERT INTO products VALUES ('pen');
        CREATE TABLE orders (id int PRIMARY KEY);
        CREATE TABLE items (id int REFERENCES orders, sku text REFERENCES products DEFERRABLE INITIALLY DEFERRED)",
    );
    topic.produce([(1, "pen"), (2, "ink"), (3, "pen")].map(|(id, sku)| json!({ "id": id, "sku": sku })));
    let body = job_body(&topic, "id = 'int', sku = 'text'", "items", "SELECT * FROM input")
        + &sink("second", "orders", "SELECT id FROM input");
    JobFile::new(&database, &body).catch_up();
    assert_eq!(database.rows("SELECT id, sku FROM orders LEFT JOIN items USING (id) ORDER BY id"), ["1|pen", "3|pen"]);
    assert_dead_letters(&database, &[(1, "items_sku_fkey")]);
}

#[test]
fn a_refused_aggregate_stops_the_job_unless_a_culprit_explains_it() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute("CREATE TABLE parts (n int CHECK (n < 10)); CREATE TABLE whole (n bigint CHECK (n < 10))");
    let body = job_body(&topic, "n = 'int'", "parts", "SELECT n FROM input")
        + &sink("whole", "whole", "SELECT sum(n) AS n FROM input");
    let job = JobFile::new(&database, &body);
    topic.produce([4, 50, 5].map(|n| json!({ "n": n })));
    job.catch_up();
    topic.produce([json!({ "n": 1 })]);
    job.try_catch_up().expect_code(1).expect_stderr("whole_n_check").expect_stderr("No one record");
    assert_eq!((database.rows("TABLE whole"), database.count("parts")), (vec!["9".to_owned()], 2));
    assert_dead_letters(&database, &[(1, "parts_n_check")]);
}

#[test]
fn a_check_judges_the_sum_of_an_increment_and_not_its_addend() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        "CREATE TABLE balances (owner text PRIMARY KEY, cents bigint CHECK (cents >= 0));
        INSERT INTO balances VALUES ('a', 10), ('b', 10)",
    );
    topic.produce(["a,-4", "b,-11", "c,3", "a,-5"]);
    let job = library_job(&database);
    job.kafka(topic.name())
        .on_error(OnError::DeadLetter)
        .csv::<(String, i64)>()
        .to_postgres(Table::increment("balances", ["owner"], ["cents"]).columns(["owner", "cents"]));
    let running = job.start().unwrap();
    database.wait_for_rows("SELECT sum(next_offset) FROM onceflow.offsets", &["4"]);
    running.stop();
    running.await_termination().unwrap();
    assert_eq!(database.rows("SELECT * FROM balances ORDER BY owner"), ["a|1", "b|10", "c|3"]);
    assert_dead_letters(&database, &[(1, "balances_cents_check")]);
}
