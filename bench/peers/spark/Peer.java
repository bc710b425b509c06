import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.spark.SparkConf;
import org.apache.spark.TaskContext;
import org.apache.spark.api.java.JavaRDD;
import org.apache.spark.api.java.Optional;
import org.apache.spark.streaming.Durations;
import org.apache.spark.streaming.State;
import org.apache.spark.streaming.StateSpec;
import org.apache.spark.streaming.api.java.JavaInputDStream;
import org.apache.spark.streaming.api.java.JavaStreamingContext;
import org.apache.spark.streaming.kafka010.ConsumerStrategies;
import org.apache.spark.streaming.kafka010.HasOffsetRanges;
import org.apache.spark.streaming.kafka010.KafkaUtils;
import org.apache.spark.streaming.kafka010.LocationStrategies;
import org.apache.spark.streaming.kafka010.OffsetRange;
import scala.Tuple2;

/** The workloads on Spark's DStreams, with the direct Kafka input. */
public final class Peer {
  private static final int PARTITIONS = 8;
  private static final long INTERVAL_MILLIS = 200;
  private static final ThreadLocal<Tables> TABLES =
      ThreadLocal.withInitial(() -> new Tables(Settings.WORKLOAD.equals("totals")));

  public static void main(String[] args) throws InterruptedException {
    // Spark is fastest in large batches. Four are enough to tell its warm rate from its start.
    long batch = Math.max(Settings.RECORDS * 4 / 15, 100_000);
    long rate = batch / PARTITIONS * (1000 / INTERVAL_MILLIS);
    SparkConf conf = new SparkConf()
        .setAppName(Settings.NAME)
        .setMaster("local[" + Settings.CORES + "]")
        .set("spark.ui.enabled", "false")
        .set("spark.log.level", "WARN")
        .set("spark.local.dir", Settings.FOLDER)
        .set("spark.serializer", "org.apache.spark.serializer.KryoSerializer")
        .set("spark.default.parallelism", Integer.toString(Settings.CORES))
        .set("spark.streaming.kafka.maxRatePerPartition", Long.toString(rate));
    var context = new JavaStreamingContext(conf, Durations.milliseconds(INTERVAL_MILLIS));
    Map<String, Object> kafka = Map.of(
        "bootstrap.servers", Settings.BROKERS,
        "group.id", Settings.NAME,
        "auto.offset.reset", "earliest",
        "enable.auto.commit", "false",
        "max.poll.records", Settings.MAX_POLL_RECORDS,
        "key.deserializer", ByteArrayDeserializer.class,
        "value.deserializer", ByteArrayDeserializer.class);
    JavaInputDStream<ConsumerRecord<byte[], byte[]>> input = KafkaUtils.createDirectStream(
        context,
        LocationStrategies.PreferConsistent(),
        ConsumerStrategies.<byte[], byte[]>Subscribe(List.of(Settings.TOPIC), kafka));

    if (Settings.COPIES) {
      input.foreachRDD(Peer::copy);
    } else if (Settings.WORKLOAD.equals("totals")) {
      input.foreachRDD(Peer::addUp);
    } else {
      context.checkpoint(Settings.FOLDER);
      keepState(input);
    }
    context.start();
    context.awaitTermination();
  }

  /** Each partition commits its rows together with its offset. */
  private static void copy(JavaRDD<ConsumerRecord<byte[], byte[]>> batch) {
    OffsetRange[] ranges = ((HasOffsetRanges) batch.rdd()).offsetRanges();
    batch.foreachPartition(records -> {
      OffsetRange range = ranges[TaskContext.getPartitionId()];
      if (range.count() > 0) {
        Tables tables = TABLES.get();
        while (records.hasNext()) {
          tables.append(Event.decode(records.next().value()));
        }
        tables.advance(range.partition(), range.fromOffset(), range.untilOffset());
        tables.commit();
      }
    });
  }

  /** The driver commits a batch's sums together with its offsets, and Postgres adds them up. */
  private static void addUp(JavaRDD<ConsumerRecord<byte[], byte[]>> batch) throws Exception {
    Tables tables = TABLES.get();
    batch.mapToPair(Peer::spend).reduceByKey(Peer::add).collect()
        .forEach(total -> tables.put(total._1(), total._2()[0], total._2()[1]));
    for (OffsetRange range : ((HasOffsetRanges) batch.rdd()).offsetRanges()) {
      if (range.count() > 0) {
        tables.advance(range.partition(), range.fromOffset(), range.untilOffset());
      }
    }
    tables.commit();
  }

  private static void keepState(JavaInputDStream<ConsumerRecord<byte[], byte[]>> input) {
    input.mapToPair(Peer::spend)
        .mapWithState(StateSpec.<String, long[], long[], Tuple2<String, long[]>>function(Peer::update))
        .filter(total -> total != null)
        .foreachRDD(batch -> batch.foreachPartition(totals -> {
          Tables tables = TABLES.get();
          totals.forEachRemaining(total -> tables.put(total._1(), total._2()[0], total._2()[1]));
          tables.commit();
        }));
  }

  private static Tuple2<String, long[]> update(String user, Optional<long[]> spend, State<long[]> state) {
    long[] total = state.exists() ? add(spend.get(), state.get()) : spend.get();
    state.update(total);
    return total[0] >= Settings.THRESHOLD ? new Tuple2<>(user, total) : null;
  }

  private static Tuple2<String, long[]> spend(ConsumerRecord<byte[], byte[]> record) {
    Event.Spend spend = Event.decodeSpend(record.value());
    return new Tuple2<>(spend.user, new long[] {1, spend.amount});
  }

  private static long[] add(long[] into, long[] other) {
    into[0] += other[0];
    into[1] += other[1];
    return into;
  }
}
