//! The server: where it listens, and what its page gives away.

use std::io::Read;
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use super::{Watched, copying, orders, to_table};
use crate::support::{Database, JobFile, Launch, PATIENCE, Proxy, Topic};

#[test]
fn the_page_keeps_names_as_text_and_shows_no_secret() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let proxy = Proxy::new(database.url());
    let body = copying(&topic, "[shutdown]\ntoken = \"open-sesame\"", "table = '\"</script><b>\"'");
    let job = JobFile::with_url(proxy.url(), &body);
    topic.produce(orders(0..7));
    let mut run = Watched::start(&job);
    run.wait_for("input_records_total", 7.0);
    assert_eq!(run.http.series("output_rows_total", "sink=\"copy\""), [7.0]);
    proxy.refuse();
    run.wait_until("it has an error to show", |http| http.get("/readyz").code == 503);

    let page = run.http.get("/").text;
    assert!(!page.contains("</script><b>") && !page.contains(" src="));
    let embedded = page.split(r#"type="application/json">"#).nth(1).and_then(|rest| rest.split("</script>").next());
    let shown: Value = serde_json::from_str(embedded.expect("a snapshot")).expect("JSON");
    assert!(shown["plan"].to_string().contains("</script><b>"), "{}", shown["plan"]);
    assert_eq!([&shown["batches"][0]["ranges"][0]["until"], &shown["totals"]["records"]], [7, 7]);
    assert!(shown["last_error"]["message"].is_string());

    let url = url::Url::parse(database.url()).expect("a URL");
    for path in ["/", "/status.json", "/metrics", "/readyz"] {
        let text = run.http.get(path).text;
        assert!(!text.contains("sesame") && !text.contains("postgres://"), "{path}");
        assert!(url.password().is_none_or(|password| !text.contains(&format!(":{password}@"))), "{path}");
    }
}

#[test]
fn jobs_listen_on_loopback_by_default_and_a_named_address_must_be_free() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "");
    let mut runs = [(); 2].map(|()| Watched::launch(&mut job.command("run")));
    assert!(runs.iter().all(|run| run.http.0.starts_with("127.0.0.1:")));
    assert_ne!(runs[0].http.0, runs[1].http.0);
    // The one that has no lane stands by, and is ready all the same.
    runs[0].wait_until("it has settled", |http| http.get("/readyz").code == 200);
    runs[1].wait_until("it has settled", |http| http.get("/readyz").code == 200);
    // It closes a connection that says nothing.
    let mut silent = TcpStream::connect(&runs[0].http.0).expect("a connection");
    silent.set_read_timeout(Some(PATIENCE)).expect("a timeout");

    let taken = TcpListener::bind("127.0.0.1:0").expect("a port");
    let address = taken.local_addr().expect("its address").to_string();
    job.command("run").args(["--listen", &address]).finish().expect_code(1).expect_stderr("cannot listen on");
    job.command("run").args(["--listen", "everywhere"]).finish().expect_code(2);
    assert_eq!(silent.read(&mut [0]).expect("an orderly end"), 0);
}
