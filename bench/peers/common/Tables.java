import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.util.HashMap;
import java.util.Map;
import org.postgresql.PGConnection;
import org.postgresql.copy.CopyIn;

/** One transaction's writes: binary COPY for events, and one array upsert for totals. */
final class Tables {
  private static final byte[] COPY_HEADER =
      "PGCOPY\n\377\r\n\0\0\0\0\0\0\0\0\0".getBytes(StandardCharsets.ISO_8859_1);
  private static final int SEND_BYTES = 1 << 16;

  private final Connection connection;
  private final ByteBuffer buffer = ByteBuffer.allocate(2 * SEND_BYTES);
  private final Map<String, long[]> totals = new HashMap<>();
  private final boolean increments;
  private CopyIn copy;

  /** With {@code increments}, totals are added to the table's in place of replacing them. */
  Tables(boolean increments) {
    this.increments = increments;
    try {
      connection = DriverManager.getConnection(Settings.JDBC_URL);
      connection.setAutoCommit(false);
    } catch (SQLException e) {
      throw new IllegalStateException(e);
    }
  }

  void append(Event event) throws IOException {
    try {
      if (copy == null) {
        copy = connection.unwrap(PGConnection.class).getCopyAPI()
            .copyIn("COPY events FROM STDIN (FORMAT binary)");
        buffer.put(COPY_HEADER);
      }
      buffer.putShort((short) 6).putInt(8).putLong(event.id);
      putText(event.user);
      putText(event.kind);
      buffer.putInt(8).putLong(event.amount).putInt(8).putLong(event.ts);
      putText(event.page);
      if (buffer.position() >= SEND_BYTES) {
        send();
      }
    } catch (SQLException e) {
      throw new IOException(e);
    }
  }

  /** Keeps only a user's last totals until the commit. */
  void put(String user, long count, long amount) {
    totals.put(user, new long[] {count, amount});
  }

  /** Moves a partition's stored offset, if it is where the batch began. */
  void advance(int partition, long from, long until) throws IOException {
    String sql = "INSERT INTO offsets AS o VALUES (?, ?) ON CONFLICT (part)"
        + " DO UPDATE SET next = excluded.next WHERE o.next = ?";
    try {
      endCopy();
      try (PreparedStatement statement = connection.prepareStatement(sql)) {
        statement.setInt(1, partition);
        statement.setLong(2, until);
        statement.setLong(3, from);
        if (statement.executeUpdate() != 1) {
          throw new IOException("partition " + partition + " is not at offset " + from);
        }
      }
    } catch (SQLException e) {
      throw new IOException(e);
    }
  }

  void commit() throws IOException {
    try {
      endCopy();
      upsert();
      connection.commit();
    } catch (SQLException e) {
      throw new IOException(e);
    }
  }

  private void putText(String text) {
    byte[] bytes = text.getBytes(StandardCharsets.UTF_8);
    buffer.putInt(bytes.length).put(bytes);
  }

  private void send() throws SQLException {
    copy.writeToCopy(buffer.array(), 0, buffer.position());
    buffer.clear();
  }

  private void endCopy() throws SQLException {
    if (copy != null) {
      buffer.putShort((short) -1);
      send();
      copy.endCopy();
      copy = null;
    }
  }

  private void upsert() throws SQLException {
    if (totals.isEmpty()) {
      return;
    }
    String[] users = totals.keySet().toArray(String[]::new);
    String sql = "INSERT INTO totals AS t SELECT * FROM unnest(?::text[], ?::bigint[], ?::bigint[])"
        + " ON CONFLICT (\"user\") DO UPDATE SET "
        + (increments
            ? "n = t.n + excluded.n, amount = t.amount + excluded.amount"
            : "n = excluded.n, amount = excluded.amount");
    try (PreparedStatement statement = connection.prepareStatement(sql)) {
      statement.setObject(1, users);
      statement.setObject(2, totals.values().stream().mapToLong(total -> total[0]).toArray());
      statement.setObject(3, totals.values().stream().mapToLong(total -> total[1]).toArray());
      statement.executeUpdate();
    }
    totals.clear();
  }
}
