import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;

/** One input record. */
public final class Event {
  public long id;
  public String user;
  public String kind;
  public long amount;
  public long ts;
  public String page;

  /** The two fields that the aggregates need. */
  @JsonIgnoreProperties(ignoreUnknown = true)
  public static final class Spend {
    public String user;
    public long amount;
  }

  private static final ObjectReader EVENTS = new ObjectMapper().readerFor(Event.class);
  private static final ObjectReader SPENDS = new ObjectMapper().readerFor(Spend.class);

  static Event decode(byte[] json) {
    return read(EVENTS, json);
  }

  static Spend decodeSpend(byte[] json) {
    return read(SPENDS, json);
  }

  private static <T> T read(ObjectReader reader, byte[] json) {
    try {
      return reader.readValue(json);
    } catch (IOException e) {
      throw new UncheckedIOException(e);
    }
  }
}
