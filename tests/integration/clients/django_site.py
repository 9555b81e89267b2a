"""Django's cache and sessions, driven like dalli.rb. The first argument names the backend."""

import json
import sys

import django
from django.conf import settings

backend, first, second = sys.argv[1:]
options = {
    "PyMemcacheCache": {"timeout": 60, "retry_attempts": 0, "dead_timeout": 0},
    "PyLibMCCache": {},
}
settings.configure(
    SECRET_KEY="for the test",
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    CACHES={
        name: {"BACKEND": f"django.core.cache.backends.memcached.{backend}", "LOCATION": servers,
               "OPTIONS": options[backend]}
        for name, servers in (("default", first), ("survivor", second))
    },
)
django.setup()

from django.contrib.sessions.backends.cache import SessionStore  # noqa: E402
from django.core.cache import caches  # noqa: E402

values = {f"key{number}": number for number in range(20)}
caches["default"].set_many(values)
caches["default"].add("visits", 41)
session = SessionStore()
session["user"] = "ada"
session.save()
print("stored", flush=True)
sys.stdin.read()

settings.SESSION_CACHE_ALIAS = "survivor"
print(json.dumps({
    "sum": sum(caches["survivor"].get_many(values).values()),
    "visits": caches["survivor"].incr("visits"),
    "user": SessionStore(session.session_key).get("user"),
}))
