import java.util.Scanner;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;

/** spymemcached, driven as test_client_recipes.py describes. The test fills the recipe in. */
public class Visits {
    public static void main(String[] arguments) throws Exception {
        // RECIPE
        Scanner input = new Scanner(System.in);
        int visits = 0;
        for (boolean load = true; input.hasNextLine(); load = !load) {
            input.nextLine();
            try {
                if (load) {
                    visits = client.get("java") instanceof Integer stored ? stored : 0;
                } else if (!client.set("java", 600, ++visits).get()) {
                    throw new IllegalStateException("not stored");
                }
                System.out.println("=> " + visits);
            } catch (Exception error) {
                System.out.println(error + "\n=> failed");
            }
        }
        System.exit(0);
    }
}
