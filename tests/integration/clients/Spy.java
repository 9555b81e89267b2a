import java.io.IOException;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;

/** spymemcached, driven like dalli.rb. The first argument is TEXT or BINARY. */
public class Spy {
    static MemcachedClient connect(String protocol, String servers) throws IOException {
        return new MemcachedClient(
            new ConnectionFactoryBuilder()
                .setProtocol(ConnectionFactoryBuilder.Protocol.valueOf(protocol))
                .setOpTimeout(60_000)
                .setMaxReconnectDelay(1)
                .setDaemon(true)
                .build(),
            AddrUtil.getAddresses(servers));
    }

    public static void main(String[] arguments) throws Exception {
        MemcachedClient client = connect(arguments[0], arguments[1]);
        for (int number = 0; number < 20; number++) {
            client.set("key" + number, 600, number).get();
        }
        client.incr("visits", 1, 41, 600);
        long token = client.gets("key0").getCas();
        System.out.println("stored");
        System.in.readAllBytes();

        if (!arguments[2].equals(arguments[1])) {
            client = connect(arguments[0], arguments[2]);
        }
        int sum = 0;
        for (int number = 0; number < 20; number++) {
            sum += (Integer) client.get("key" + number);
        }
        System.out.printf("{\"sum\": %d, \"visits\": %d, \"swaps\": [\"%s\", \"%s\"]}%n", sum,
            client.incr("visits", 1), client.cas("key0", token, 1), client.cas("key0", token, 2));
    }
}
