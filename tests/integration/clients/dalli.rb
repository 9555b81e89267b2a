# Stores through the first list of servers, waits for its input to end, reads through the second.
require "dalli"
require "json"

clients = Hash.new do |made, servers|
  made[servers] = Dalli::Client.new(servers.split(","), socket_timeout: 60)
end
keys = (0...20).map { |number| "key#{number}" }

client = clients[ARGV[0]]
keys.each_with_index { |key, number| client.set(key, { "number" => number }, 600) }
client.incr("visits", 1, 600, 41)
_, token = client.get_cas("key0")
puts "stored"
$stdout.flush
$stdin.read

client = clients[ARGV[1]]
puts JSON.generate(
  sum: keys.sum { |key| client.get(key)["number"] },
  many: client.get_multi(keys).size,
  visits: client.incr("visits"),
  swaps: Array.new(2) { client.set_cas("key0", "new", token) ? true : false }
)
