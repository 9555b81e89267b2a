# Rails's cache and session stores, driven like dalli.rb.
require "active_support"
require "active_support/cache"
require "active_support/core_ext/numeric/time"
require "action_dispatch"
require "json"
require "rack/mock"

caches = Hash.new do |made, server|
  made[server] = ActiveSupport::Cache.lookup_store(
    :mem_cache_store, server, { socket_timeout: 60, down_retry_delay: 0 }
  )
end

def visit(cache, cookie)
  page = lambda do |env|
    session = env["rack.session"]
    [200, {}, [(session["visits"] = session["visits"].to_i + 1).to_s]]
  end
  sessions = ActionDispatch::Session::CacheStore.new(page, cache: cache, expire_after: 30.minutes)
  Rack::MockRequest.new(ActionDispatch::Cookies.new(sessions)).get("/", "HTTP_COOKIE" => cookie)
end

cache = caches[ARGV[0]]
20.times { |number| cache.write("key#{number}", number, expires_in: 10.minutes) }
cookie = visit(cache, "")["Set-Cookie"].split(";").first
puts "stored"
$stdout.flush
$stdin.read

cache = caches[ARGV[1]]
puts JSON.generate(
  sum: 20.times.sum { |number| cache.fetch("key#{number}") { 1000 } },
  visits: visit(cache, cookie).body.to_i
)
