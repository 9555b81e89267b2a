/* Host names, ports and the sockets that listen on them. Any thread. */
#ifndef BASE_ADDRESS_H
#define BASE_ADDRESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

#define ENDPOINT_HOST_SIZE 256
#define ADDRESS_TEXT_SIZE 64

/* What a user typed. An empty host means every local address; port 0 means that none was given. */
struct endpoint {
    char host[ENDPOINT_HOST_SIZE];
    uint16_t port;
};

/* What it resolved to. */
struct address {
    struct sockaddr_storage storage;
    socklen_t length;
};

/* Takes HOST, HOST:PORT, :PORT, V6, [V6] and [V6]:PORT. Returns NULL, or what is wrong. */
const char *endpoint_parse(const char *text, struct endpoint *endpoint);
/* Blocks. Returns how many distinct addresses it found, at most `limit`; with 0, `*error` says why.
 * An empty host gives the IPv4 and the IPv6 wildcard. */
size_t endpoint_resolve(const char *host, uint16_t port, struct address *addresses, size_t limit,
                        const char **error);

/* The same for one address family, or AF_UNSPEC. `*temporary` says whether a failure was the
 * resolver's own, which tells nothing about the name. */
size_t endpoint_resolve_family(const struct endpoint *endpoint, int family,
                               struct address *addresses, size_t limit, const char **error,
                               bool *temporary);

/* Writes 192.0.2.1:11212 or [::1]:11212, and returns `text`. */
const char *address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE]);
bool address_is_loopback(const struct address *address);
uint16_t address_port(const struct address *address);
void address_set_port(struct address *address, uint16_t port);
/* The 4 or 16 bytes of the IP address. Returns how many. */
size_t address_host(const struct address *address, const void **bytes);
struct address address_from_host(const void *bytes, size_t length, uint16_t port);
bool address_same_host(const struct address *one, const struct address *other);
bool address_is_wildcard(const struct address *address);
/* A non-blocking, close-on-exec socket of the given type, bound but not listening. IPv6 sockets
 * take IPv6 only. Returns -1 and sets errno on failure. */
int address_bind(const struct address *address, int type);

#endif
