"""Django's sessions, driven as test_client_recipes.py describes. The argument is settings.py."""

import os
import runpy
import sys

import django
from django.conf import settings
from django.utils.module_loading import import_string

sys.path.append(os.path.dirname(sys.argv[1]))
recipe = runpy.run_path(sys.argv[1])
settings.configure(SECRET_KEY="for the test", **{
    name: value for name, value in recipe.items() if name.isupper()})
django.setup()
SessionStore = import_string(f"{settings.SESSION_ENGINE}.SessionStore")
cookie = session = None


def load():
    global session
    session = SessionStore(cookie)
    return session.get("visits", 0)


def save():
    global cookie
    session["visits"] = session.get("visits", 0) + 1
    session.save()
    cookie = session.session_key
    return session["visits"]


for number, _ in enumerate(sys.stdin):
    try:
        print("=>", (load, save)[number % 2](), flush=True)
    except Exception as error:
        print(f"{error!r}\n=> failed", flush=True)
