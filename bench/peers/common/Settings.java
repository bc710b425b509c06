/** What the benchmark passes in the environment. */
final class Settings {
  static final String BROKERS = System.getenv("KAFKA_BROKERS");
  static final String JDBC_URL = System.getenv("JDBC_URL");
  static final String TOPIC = System.getenv("BENCH_TOPIC");
  static final String NAME = System.getenv("BENCH_NAME");
  static final String WORKLOAD = System.getenv("BENCH_WORKLOAD");
  static final String FOLDER = System.getenv("BENCH_FOLDER");
  static final long RECORDS = Long.parseLong(System.getenv("BENCH_RECORDS"));
  /** A user's totals are written once the count reaches this. */
  static final long THRESHOLD = Long.parseLong(System.getenv("BENCH_THRESHOLD"));

  static final int CORES = Runtime.getRuntime().availableProcessors();
  static final boolean COPIES = WORKLOAD.equals("copy") || WORKLOAD.equals("latency");
  /** How long Flink's and Kafka Streams' sinks may hold rows back. */
  static final long FLUSH_MILLIS = WORKLOAD.equals("latency") ? 10 : 500;
  static final String MAX_POLL_RECORDS = "10000";

  private Settings() {}
}
