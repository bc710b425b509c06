//! TLS, SASL, and the least rights that docs/security.md lists.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use super::SECURE_KAFKA;
use super::payments::{Payments, ROWS, TOTALS, copies};
use crate::support::{Database, JobFile, Kafka, Launch, Postgres, Topic, eventually, kafka_tool};

fn kafka_table(brokers: &str, properties: &[(&str, &str)]) -> String {
    let lines: String = properties.iter().map(|(name, value)| format!("{name:?} = {value:?}\n")).collect();
    format!("\n[kafka]\nbrokers = \"{brokers}\"\n[kafka.properties]\n{lines}")
}

fn tls(kafka: &Kafka, brokers: &str, more: &[(&str, &str)]) -> String {
    kafka_table(brokers, &[&[("security.protocol", "ssl"), ("ssl.ca.location", &*kafka.file("ca.pem"))], more].concat())
}

fn sasl(kafka: &Kafka, mechanism: &str, more: &[(&str, &str)]) -> String {
    let authority = kafka.file("ca.pem");
    let common = [("security.protocol", "sasl_ssl"), ("ssl.ca.location", &authority), ("sasl.mechanism", mechanism)];
    kafka_table(&kafka.sasl_brokers(), &[&common, more].concat())
}

/// Runs a job that uses every kind of client: a member, readers, producers and an administrator.
fn run_over(kafka: &Kafka, table: &str) {
    let (database, payments, output) = (Database::new(), Payments::on(vec![kafka.topic(1)]), kafka.topic(1));
    let body = [&payments.source(), &copies(&output), ROWS, TOTALS, "repartition = true\n", table].concat();
    let (job, (_, password)) = (JobFile::new(&database, &body), kafka.sasl_login());
    job.add_file("password", format!("{password}\n"));
    payments.send_round();
    let mut command = job.command("run");
    command.arg("--until-caught-up").env("PASSWORD", &password).env("no_proxy", "127.0.0.1");
    assert!(!command.succeed().stderr.contains(&password));
    assert!(payments.are_stored(&database));
    eventually("the copies are visible", || payments.are_copied(&output));
}

#[test]
fn a_job_runs_over_tls_and_mutual_tls() {
    let kafka = SECURE_KAFKA.read();
    run_over(&kafka, &tls(&kafka, &kafka.tls_brokers(), &[]));
    let (certificate, key) = (kafka.file("client.pem"), kafka.file("client.key"));
    let identity = [("ssl.certificate.location", &*certificate), ("ssl.key.location", &key)];
    run_over(&kafka, &tls(&kafka, &kafka.mutual_tls_brokers(), &identity));
}

#[test]
fn a_job_runs_over_sasl_with_a_password_from_the_environment_or_a_file() {
    let kafka = SECURE_KAFKA.read();
    let (user, _) = kafka.sasl_login();
    let logins = [("PLAIN", "${PASSWORD}"), ("SCRAM-SHA-256", "${PASSWORD}"), ("SCRAM-SHA-512", "${file:password}")];
    for (mechanism, password) in logins {
        run_over(&kafka, &sasl(&kafka, mechanism, &[("sasl.username", &user), ("sasl.password", password)]));
    }
}

/// Serves an unsigned token for `user` to whoever asks, and returns its URL.
fn token_endpoint(user: &str) -> String {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let parts = [json!({ "alg": "none" }), json!({ "sub": user, "iat": now - 60, "exp": now + 3600 })];
    let [header, claims] = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let body = json!({ "access_token": format!("{header}.{claims}.") }).to_string();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/token", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut request = BufReader::new(&client);
            let head = request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let length = head.filter_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok()).last();
            let _ = request.read_exact(&mut vec![0; length.unwrap_or(0)]);
            let head = format!("Content-Type: application/json\r\nContent-Length: {}\r\nConnection: close", body.len());
            let _ = client.write_all(format!("HTTP/1.1 200 OK\r\n{head}\r\n\r\n{body}").as_bytes());
        }
    });
    url
}

#[test]
fn a_job_runs_with_tokens_from_an_oidc_endpoint() {
    let kafka = SECURE_KAFKA.read();
    let properties = [
        ("sasl.oauthbearer.method", "oidc"),
        ("sasl.oauthbearer.client.id", "onceflow"),
        ("sasl.oauthbearer.client.secret", "${PASSWORD}"),
        ("sasl.oauthbearer.token.endpoint.url", &token_endpoint(&kafka.sasl_login().0)),
    ];
    run_over(&kafka, &sasl(&kafka, "OAUTHBEARER", &properties));
}

#[test]
fn wrong_kafka_credentials_are_named_and_not_shown() {
    const WRONG: &str = "not-the-password";
    let kafka = SECURE_KAFKA.read();
    let (database, payments, (user, _)) = (Database::new(), Payments::on(vec![kafka.topic(1)]), kafka.sasl_login());
    let login = [("sasl.username", &*user), ("sasl.password", WRONG)];
    let untrusted = kafka_table(&kafka.tls_brokers(), &[("security.protocol", "ssl")]);
    // A refused password ends a run. A failed handshake is retried, so only `validate` ends on it.
    let cases = [
        ("run", sasl(&kafka, "SCRAM-SHA-512", &login), "user name and password"),
        ("run", sasl(&kafka, "PLAIN", &login), "user name and password"),
        ("validate", untrusted, "certificate verify failed"),
        ("validate", tls(&kafka, &kafka.mutual_tls_brokers(), &[]), "ssl.* properties"),
        ("validate", kafka_table(&kafka.tls_brokers(), &[]), "security.protocol"),
    ];
    let jobs =
        cases.each_ref().map(|(_, table, _)| JobFile::new(&database, &[&payments.source(), ROWS, table].concat()));
    let processes: Vec<_> = jobs.iter().zip(&cases).map(|(job, (verb, ..))| job.command(verb).start()).collect();
    for (mut process, (.., cause)) in processes.into_iter().zip(cases) {
        assert!(!process.wait().expect_code(1).expect_stderr(cause).stderr.contains(WRONG));
    }
}

#[test]
fn properties_that_would_break_exactly_once_are_refused() {
    let source = "[sources.payments]\ntopic = \"t\"\ncolumns = { id = \"int\", account = \"text\", cents = \"int\" }\n";
    let validate = |property| {
        let job = JobFile::without_database(&[source, ROWS, &kafka_table("127.0.0.1:1", &[property])].concat());
        job.command("validate").arg("--offline").finish()
    };
    for property in [
        ("enable.auto.commit", "true"),
        ("auto.offset.reset", "latest"),
        ("topic.auto.offset.reset", "earliest"),
        ("isolation.level", "read_uncommitted"),
        ("enable.idempotence", "false"),
        ("acks", "1"),
        ("transactional.id", "mine"),
        ("group.id", "mine"),
        ("partitioner", "random"),
    ] {
        validate(property).expect_code(2).expect_stderr(&format!("{} cannot be set", property.0));
    }
    validate(("sasl.pasword", "secret")).expect_code(2).expect_stderr("sasl.pasword is not valid");
    validate(("isolation.level", "read_committed")).expect_code(0);
}

#[test]
fn a_job_needs_only_the_documented_acls() {
    let kafka = SECURE_KAFKA.read();
    let (database, payments, output) = (Database::new(), Payments::on(vec![kafka.topic(1)]), kafka.topic(1));
    let login = sasl(&kafka, "PLAIN", &[("sasl.username", "least"), ("sasl.password", &kafka.sasl_login().1)]);
    let rest = "repartition = true\n[history]\nretention = \"1s\"\n";
    let job = JobFile::new(&database, &[&payments.source(), &copies(&output), ROWS, TOTALS, rest, &login].concat());
    job.command("run").finish().expect_code(1).expect_stderr("grant the ACLs");

    let (name, input) = (job.name(), &payments.topics[0]);
    let prefixed = "--resource-pattern-type prefixed";
    let acls = [
        format!("--operation Read --topic {input} --topic {output} --group {name}"),
        format!("--operation Write --topic {output}"),
        format!("--operation Read --group {name}.outbox. --topic {name}.regroup. {prefixed}"),
        format!("--operation Write --transactional-id {name}. --topic {name}.regroup. {prefixed}"),
        format!("--operation Create --operation Delete --topic {name}.regroup. {prefixed}"),
    ];
    for acl in acls {
        let mut tool = kafka_tool("org.apache.kafka.tools.AclCommand", &kafka.brokers());
        tool.args(["--add", "--allow-principal", "User:least"]).args(acl.split(' ')).succeed();
    }
    payments.send_round();
    let mut process = job.start();
    process.wait_until("it has caught up", || payments.are_stored(&database) && payments.are_copied(&output));
    let regrouped = Topic::adopt(&kafka.brokers(), &format!("{name}.regroup.totals"));
    process.wait_until("the topic is trimmed", || regrouped.read().is_empty());
    process.terminate().expect_code(0);
}

#[test]
fn postgres_is_verified_and_a_role_needs_only_the_documented_grants() {
    let (postgres, payments) = (Postgres::with_tls(), Payments::new(1));
    let database = postgres.database();
    database.execute(
        "REVOKE ALL ON DATABASE postgres FROM PUBLIC; REVOKE ALL ON SCHEMA public FROM PUBLIC;
         CREATE TABLE rows (id bigint, account text, cents bigint);
         CREATE TABLE totals (account text PRIMARY KEY, n bigint, cents numeric);
         CREATE ROLE least LOGIN PASSWORD 'the-password';
         GRANT CONNECT ON DATABASE postgres TO least;
         CREATE SCHEMA onceflow AUTHORIZATION least;
         GRANT USAGE ON SCHEMA public TO least;
         GRANT SELECT, INSERT, UPDATE, DELETE ON totals TO least",
    );
    let port = url::Url::parse(database.url()).unwrap().port().unwrap();
    let job = JobFile::new(&database, &[&payments.source(), ROWS, TOTALS].concat());
    let run = |password: &str, options: &str| {
        let url = format!("postgres://least:{password}@127.0.0.1:{port}/postgres?sslmode=verify-full{options}");
        let mut command = job.command("run");
        command.env("DATABASE_URL", url);
        command
    };
    let trusted = format!("&sslrootcert={}", postgres.file("ca.pem"));
    payments.send_round();

    run("the-password", "").arg("--until-caught-up").finish().expect_code(1).expect_stderr("sslrootcert");
    let refused = run("a-guess", &trusted).finish().expect_code(1).expect_stderr("check the user, the password");
    assert!(!refused.stderr.contains("a-guess"));
    run("the-password", &trusted).finish().expect_code(1).expect_stderr("grant the privileges");

    database.execute("GRANT INSERT ON rows TO least");
    let mut process = run("the-password", &trusted).start();
    process.wait_until("it has caught up", || payments.are_stored(&database));
    let encrypted = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'least'";
    assert_eq!(database.rows(encrypted), ["t"]);

    // The role can also end the transaction of an instance that is frozen.
    let lock = database.hold("LOCK TABLE rows IN SHARE MODE");
    payments.send_round();
    process.wait_until("it waits for the table", || database.blocked_sessions() > 0);
    process.signal(crate::support::Signal::Stop);
    drop(lock);
    let mut successor = run("the-password", &trusted).start();
    successor.wait_until("it has caught up", || payments.are_stored(&database));
    successor.terminate().expect_code(0);
}
