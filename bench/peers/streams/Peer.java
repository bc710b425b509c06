import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.Stores;

/** The workloads on Kafka Streams, with cached in-memory state. */
public final class Peer {
  /** A thread's tasks share one connection, so that a flush is one commit. */
  private static final ThreadLocal<Tables> TABLES = ThreadLocal.withInitial(() -> new Tables(false));

  public static void main(String[] args) {
    Properties properties = new Properties();
    properties.put("application.id", Settings.NAME);
    properties.put("bootstrap.servers", Settings.BROKERS);
    properties.put("state.dir", Settings.FOLDER);
    properties.put("num.stream.threads", Settings.CORES);
    properties.put("processing.guarantee", Settings.COPIES ? "at_least_once" : "exactly_once_v2");
    properties.put("commit.interval.ms", 2000);
    properties.put("statestore.cache.max.bytes", 256L << 20);
    properties.put("poll.ms", Math.min(Settings.FLUSH_MILLIS, 100));
    properties.put("consumer.max.poll.records", Settings.MAX_POLL_RECORDS);
    properties.put("producer.batch.size", 1 << 18);
    properties.put("producer.compression.type", "lz4");
    properties.put("producer.transaction.timeout.ms", 300_000);

    StreamsBuilder builder = new StreamsBuilder();
    KStream<String, byte[]> input =
        builder.stream(Settings.TOPIC, Consumed.with(Serdes.String(), Serdes.ByteArray()));
    if (Settings.COPIES) {
      input.process(Writer::new);
    } else {
      // The topic is keyed by user already, so nothing is repartitioned.
      input.groupByKey()
          .aggregate(() -> new byte[16], Peer::add,
              Materialized.<String, byte[]>as(Stores.inMemoryKeyValueStore("totals"))
                  .withKeySerde(Serdes.String())
                  .withValueSerde(Serdes.ByteArray()))
          .toStream()
          .process(Writer::new);
    }
    new KafkaStreams(builder.build(), properties).start();
  }

  private static byte[] add(String user, byte[] json, byte[] total) {
    ByteBuffer before = ByteBuffer.wrap(total);
    return ByteBuffer.allocate(16)
        .putLong(before.getLong(0) + 1)
        .putLong(before.getLong(8) + Event.decodeSpend(json).amount)
        .array();
  }

  /** Commits on a timer: Kafka Streams does not tell a processor before it commits offsets. */
  private static final class Writer implements Processor<String, byte[], Void, Void> {
    @Override
    public void init(ProcessorContext<Void, Void> context) {
      context.schedule(Duration.ofMillis(Settings.FLUSH_MILLIS), PunctuationType.WALL_CLOCK_TIME, now -> {
        try {
          TABLES.get().commit();
        } catch (IOException e) {
          throw new UncheckedIOException(e);
        }
      });
    }

    @Override
    public void process(Record<String, byte[]> record) {
      if (Settings.COPIES) {
        try {
          TABLES.get().append(Event.decode(record.value()));
        } catch (IOException e) {
          throw new UncheckedIOException(e);
        }
        return;
      }
      ByteBuffer total = ByteBuffer.wrap(record.value());
      if (total.getLong(0) >= Settings.THRESHOLD) {
        TABLES.get().put(record.key(), total.getLong(0), total.getLong(8));
      }
    }
  }
}
