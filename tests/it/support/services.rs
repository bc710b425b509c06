//! Services that a test starts for itself, on loopback. Each is destroyed on drop.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use url::Url;

use super::{Database, Launch, Process, Topic, free_port, through_port, unique};

/// A folder that scripts/kafka or scripts/postgres made.
struct Service {
    script: &'static str,
    folder: PathBuf,
}

impl Service {
    fn create(name: &'static str, verb: &str, argument: impl AsRef<std::ffi::OsStr>) -> Self {
        let made = script(name).arg(verb).arg(argument).succeed();
        Self { script: name, folder: made.stdout.trim().into() }
    }

    fn command(&self, verb: &str) -> Command {
        let mut command = script(self.script);
        command.arg(verb).arg(&self.folder);
        command
    }

    fn setting(&self, name: &str) -> String {
        let settings = std::fs::read_to_string(self.folder.join("env")).expect("its settings");
        let value = settings.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        value.unwrap_or_else(|| panic!("this service has no {name}")).to_owned()
    }

    fn file(&self, name: &str) -> String {
        self.folder.join(name).display().to_string()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.command("destroy").output();
    }
}

fn script(name: &str) -> Command {
    let mut command = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts").join(name));
    command.env("SERVICE_OWNER", std::process::id().to_string());
    command
}

/// One of Kafka's own tools, such as `consumer-groups`, aimed at `brokers`.
pub fn kafka_tool(name: &str, brokers: &str) -> Command {
    let mut command = script("kafka");
    command.args(["tool", name, "--bootstrap-server", brokers]);
    command
}

/// A Kafka of a test's own. Each node takes several seconds of CPU to start.
pub struct Kafka(Service);

impl Kafka {
    /// One broker, node 1.
    pub fn single() -> Self {
        Self(Service::create("kafka", "create", "single"))
    }

    /// One broker that has TLS, mutual TLS and SASL listeners besides its plain one.
    pub fn secure() -> Self {
        Self(Service::create("kafka", "create", "secure"))
    }

    /// Brokers 1, 2 and 3 under a separate controller. Topics get three replicas.
    pub fn cluster() -> Self {
        Self(Service::create("kafka", "create", "cluster"))
    }

    /// The plain listeners.
    pub fn brokers(&self) -> String {
        self.0.setting("KAFKA_BROKERS")
    }

    pub fn topic(&self, partitions: i32) -> Topic {
        Topic::on(&self.brokers(), &unique("topic"), partitions, &[])
    }

    pub fn tls_brokers(&self) -> String {
        self.0.setting("TLS_BROKERS")
    }

    /// The listener that demands a client certificate.
    pub fn mutual_tls_brokers(&self) -> String {
        self.0.setting("MTLS_BROKERS")
    }

    /// The SASL_SSL listener, for PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 and OAUTHBEARER with unsigned tokens.
    pub fn sasl_brokers(&self) -> String {
        self.0.setting("SASL_BROKERS")
    }

    /// The SASL user's name and password. The PLAIN user `least` has that password too, and no rights.
    pub fn sasl_login(&self) -> (String, String) {
        (self.0.setting("SASL_USERNAME"), self.0.setting("SASL_PASSWORD"))
    }

    /// The path of `ca.pem`, `client.pem` or `client.key`.
    pub fn file(&self, name: &str) -> String {
        self.0.file(name)
    }

    /// Ends a broker with SIGKILL.
    pub fn kill(&self, node: i32) {
        self.0.command("kill").arg(node.to_string()).succeed();
    }

    /// Shuts a broker down cleanly, which hands its partitions to other leaders first.
    pub fn stop(&self, node: i32) {
        self.0.command("stop").arg(node.to_string()).succeed();
    }

    /// Starts a broker again, and waits until it serves.
    pub fn start(&self, node: i32) {
        self.0.command("start").arg(node.to_string()).succeed();
    }
}

/// A Postgres server of a test's own.
pub struct Postgres(Service);

impl Postgres {
    pub fn new() -> Self {
        Self(Service::create("postgres", "create", "test"))
    }

    /// A server that also offers TLS, with a certificate for 127.0.0.1 and localhost.
    pub fn with_tls() -> Self {
        Self(Service::create("postgres", "create", "tls"))
    }

    /// Starts an asynchronous streaming replica of this server.
    pub fn replica(&self) -> Self {
        Self(Service::create("postgres", "replica", &self.0.folder))
    }

    pub fn url(&self) -> String {
        self.0.setting("DATABASE_URL")
    }

    /// The server's default database. The handle reconnects after a restart.
    pub fn database(&self) -> Database {
        Database::at(&self.url())
    }

    /// The path of `ca.pem`, or of a server's `log`.
    pub fn file(&self, name: &str) -> String {
        self.0.file(name)
    }

    /// Cuts a replica off from its primary, so that it lacks every later commit.
    pub fn stop_replicating(&self) {
        let database = self.database();
        database.execute("ALTER SYSTEM SET primary_conninfo = ''");
        database.execute("SELECT pg_reload_conf()");
        database.wait_for_rows("SELECT count(*) FROM pg_stat_wal_receiver", &["0"]);
    }

    pub fn promote(&self) {
        self.0.command("promote").succeed();
    }

    /// Ends the server without a checkpoint, so that its next start is a crash recovery.
    pub fn crash(&self) {
        self.0.command("crash").succeed();
    }

    pub fn stop(&self) {
        self.0.command("stop").succeed();
    }

    pub fn start(&self) {
        self.0.command("start").succeed();
    }
}

/// PgBouncer in transaction mode. It hands its server connections out in turn,
/// so that whatever depends on a session breaks soon.
pub struct PgBouncer {
    url: String,
    process: Process,
    folder: TempDir,
}

impl PgBouncer {
    /// Whether the installed version, 1.21 or later, can track prepared statements.
    pub fn can_track_prepared_statements() -> bool {
        let banner = Self::program().arg("--version").succeed().stdout;
        let version = banner.split_whitespace().nth(1).expect("a version");
        version.split('.').map_while(|part| part.parse::<u32>().ok()).ge([1, 21])
    }

    pub fn new(database: &Database, track_prepared_statements: bool) -> Self {
        let tracking = match (Self::can_track_prepared_statements(), track_prepared_statements) {
            (true, true) => "max_prepared_statements = 200",
            (true, false) => "max_prepared_statements = 0",
            (false, true) => panic!("tracking prepared statements needs PgBouncer 1.21"),
            (false, false) => "",
        };
        Self::start(database, &format!("pool_mode = transaction\n{tracking}"))
    }

    /// A pooler that gives each client one server connection for good.
    pub fn in_session_mode(database: &Database) -> Self {
        Self::start(database, "pool_mode = session")
    }

    fn start(database: &Database, mode: &str) -> Self {
        let server = Url::parse(database.url()).expect("a database URL");
        let (folder, port) = (TempDir::new().expect("a temporary folder"), free_port());
        let (users, settings) = (folder.path().join("users"), folder.path().join("pgbouncer.ini"));
        let login = format!("{:?} {:?}\n", server.username(), server.password().unwrap_or(""));
        let text = format!(
            "[databases]\n* = host={} port={}\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = md5\nauth_file = {}\n\
             server_round_robin = 1\nmin_pool_size = 3\n{mode}\n",
            server.host_str().expect("a TCP host"),
            server.port().unwrap_or(5432),
            users.display(),
        );
        std::fs::write(&users, login).expect("the file is written");
        std::fs::write(&settings, text).expect("the file is written");

        let mut command = Self::program();
        // It refuses to stay root.
        if Command::new("id").arg("-u").succeed().stdout.trim() == "0" {
            Command::new("chown").args(["-R", "nobody"]).arg(folder.path()).succeed();
            command.args(["--user", "nobody"]);
        }
        let mut process = command.arg(&settings).start();
        process.wait_for_log("process up");
        Self { url: through_port(database.url(), port), process, folder }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    fn program() -> Command {
        let mut command = Command::new("pgbouncer");
        command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
        command
    }
}

/// A Redis server that keeps nothing on disk.
pub struct Redis {
    port: u16,
    process: Process,
}

impl Redis {
    pub fn new() -> Self {
        let port = free_port();
        let mut process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .args(["--logfile", "/dev/stderr"])
            .start();
        process.wait_for_log("Ready to accept connections");
        Self { port, process }
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }

    /// Runs a command with `redis-cli`, and returns the lines of its reply.
    pub fn call(&self, command: &[&str]) -> Vec<String> {
        let mut client = Command::new("redis-cli");
        client.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "--raw"]).args(command);
        client.succeed().stdout.lines().map(str::to_owned).collect()
    }
}
