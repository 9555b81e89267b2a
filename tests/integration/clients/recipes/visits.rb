# Rails's cache store, driven as test_client_recipes.py describes. The argument is production.rb.
require "active_support"
require "active_support/cache"
require "active_support/core_ext/numeric/time"

config = Struct.new(:cache_store) { def session_store(*) = nil }.new
eval(File.read(ARGV[0]))
cache = ActiveSupport::Cache.lookup_store(*config.cache_store)
$stdout.sync = true

while $stdin.gets
  visits = cache.read("rails") || 0
  puts "=> #{visits}"
  $stdin.gets or break
  puts "=> #{cache.write("rails", visits + 1) ? visits + 1 : "failed"}"
end
