#include "replication/net/keyring.h"

#include "base/log.h"

#define PROBE_INTERVAL_MS 3000

static void set_previous(struct keyring *keyring, struct secret *previous, bool pending)
{
    keyring->previous = previous;
    keyring->pending = pending;
    if (keyring->current != NULL)
        secret_set_fallback(keyring->current, previous);
}

static void drop_previous(struct keyring *keyring)
{
    secret_destroy(keyring->previous);
    set_previous(keyring, NULL, false);
}

void keyring_change(struct keyring *keyring, struct secret *secret, bool has_link)
{
    bool changes = !secret_equals(secret, keyring->current);

    if (!changes) {
        secret_destroy(secret);
    } else if (!keyring->pending) {
        struct secret *in_use = keyring->current;
        keyring->current = secret;
        set_previous(keyring, in_use, true);
    } else if (secret_equals(secret, keyring->previous)) {
        /* The change is taken back. The link knows its secret by identity, so the old object stays.
         */
        secret_destroy(secret);
        secret_destroy(keyring->current);
        keyring->current = keyring->previous;
        set_previous(keyring, NULL, false);
    } else {
        secret_destroy(keyring->current);
        keyring->current = secret;
        set_previous(keyring, keyring->previous, true);
    }
    if (!has_link)
        drop_previous(keyring);
    keyring->dials_current = false;
    keyring->next_probe_ms = 0;
    if (changes)
        log_warning("replication: the peer secret has changed%s",
                    keyring->pending ? "; the previous one still counts until the peer has it too"
                                     : "");
}

void keyring_confirm(struct keyring *keyring)
{
    if (keyring->pending)
        log_warning("replication: the peer has the new secret; the previous one no longer counts");
    drop_previous(keyring);
}

bool keyring_probe_is_due(struct keyring *keyring, uint64_t now_ms)
{
    if (!keyring->pending || now_ms < keyring->next_probe_ms)
        return false;
    keyring->next_probe_ms = now_ms + PROBE_INTERVAL_MS;
    return true;
}

void keyring_close(struct keyring *keyring)
{
    drop_previous(keyring);
    secret_destroy(keyring->current);
    keyring->current = NULL;
}
