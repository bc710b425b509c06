import java.io.IOException;
import java.io.Serializable;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.operators.ProcessingTimeService;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.serialization.DeserializationSchema;
import org.apache.flink.api.connector.sink2.Sink;
import org.apache.flink.api.connector.sink2.SinkWriter;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** The workloads on Flink's DataStream API, with state on the heap. */
public final class Peer {
  public static void main(String[] args) throws Exception {
    Configuration conf = new Configuration();
    conf.setString("state.backend.type", "hashmap");
    conf.setString("pipeline.object-reuse", "true");
    conf.setString("restart-strategy.type", "none");
    conf.setString("execution.checkpointing.interval", "10s");
    conf.setString("execution.checkpointing.min-pause", "10s");
    conf.setString("execution.checkpointing.dir", "file://" + Settings.FOLDER);
    conf.setString("io.tmp.dirs", Settings.FOLDER);
    conf.setString("rest.bind-address", "127.0.0.1");
    conf.setString("jobmanager.bind-host", "127.0.0.1");
    conf.setString("taskmanager.bind-host", "127.0.0.1");
    var environment = StreamExecutionEnvironment.createLocalEnvironment(Settings.CORES, conf);

    if (Settings.COPIES) {
      read(environment, new Events()).sinkTo(sink(Tables::append));
    } else {
      read(environment, new Spends())
          .keyBy(spend -> spend.f0)
          .reduce((total, spend) -> Tuple3.of(total.f0, total.f1 + spend.f1, total.f2 + spend.f2))
          .filter(total -> total.f1 >= Settings.THRESHOLD)
          .sinkTo(sink((tables, total) -> tables.put(total.f0, total.f1, total.f2)));
    }
    environment.execute(Settings.NAME);
  }

  private static <T> DataStream<T> read(StreamExecutionEnvironment environment, DeserializationSchema<T> schema) {
    KafkaSource<T> source = KafkaSource.<T>builder()
        .setBootstrapServers(Settings.BROKERS)
        .setTopics(Settings.TOPIC)
        .setGroupId(Settings.NAME)
        .setStartingOffsets(OffsetsInitializer.earliest())
        .setProperty("max.poll.records", Settings.MAX_POLL_RECORDS)
        .setValueOnlyDeserializer(schema)
        .build();
    return environment.fromSource(source, WatermarkStrategy.noWatermarks(), "kafka");
  }

  private static final class Events extends AbstractDeserializationSchema<Event> {
    @Override
    public Event deserialize(byte[] json) {
      return Event.decode(json);
    }
  }

  private static final class Spends extends AbstractDeserializationSchema<Tuple3<String, Long, Long>> {
    @Override
    public Tuple3<String, Long, Long> deserialize(byte[] json) {
      Event.Spend spend = Event.decodeSpend(json);
      return Tuple3.of(spend.user, 1L, spend.amount);
    }
  }

  private interface Write<T> extends Serializable {
    void to(Tables tables, T row) throws IOException;
  }

  private static <T> Sink<T> sink(Write<T> write) {
    return context -> new Writer<>(write, context.getProcessingTimeService());
  }

  /** Commits on a timer and before each checkpoint, which makes it at least once. */
  private static final class Writer<T> implements SinkWriter<T> {
    private final Tables tables = new Tables(false);
    private final Write<T> write;
    private final ProcessingTimeService timers;

    Writer(Write<T> write, ProcessingTimeService timers) {
      this.write = write;
      this.timers = timers;
      schedule();
    }

    private void schedule() {
      timers.registerTimer(timers.getCurrentProcessingTime() + Settings.FLUSH_MILLIS, now -> {
        tables.commit();
        schedule();
      });
    }

    @Override
    public void write(T row, Context context) throws IOException {
      write.to(tables, row);
    }

    @Override
    public void flush(boolean endOfInput) throws IOException {
      tables.commit();
    }

    @Override
    public void close() {
      // The connection ends with the process, which the benchmark kills.
    }
  }
}
