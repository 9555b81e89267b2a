#include "base/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define LOOPBACK_NETWORK 127

static const char *parse_port(const char *text, uint16_t *port)
{
    static const char wrong[] = "the port must be a number from 1 to 65535";
    uint32_t number = 0;
    for (; *text != '\0'; text++) {
        if (*text < '0' || *text > '9')
            return wrong;
        number = number * 10 + (uint32_t)(*text - '0');
        if (number > UINT16_MAX)
            return wrong;
    }
    *port = (uint16_t)number;
    return number == 0 ? wrong : NULL;
}

/* With or without a zone, as in fe80::1%eth0. */
static bool is_ipv6_literal(const char *host)
{
    char bare[ENDPOINT_HOST_SIZE];
    struct in6_addr parsed;
    (void)snprintf(bare, sizeof bare, "%.*s", (int)strcspn(host, "%"), host);
    return inet_pton(AF_INET6, bare, &parsed) == 1;
}

static const char *copy_host(const char *text, size_t length, char host[ENDPOINT_HOST_SIZE])
{
    if (length >= ENDPOINT_HOST_SIZE)
        return "the host name is longer than 255 bytes";
    for (size_t index = 0; index < length; index++) {
        unsigned char byte = (unsigned char)text[index];
        if (byte <= ' ' || byte > '~' || strchr("[]/,=@\"'", byte) != NULL)
            return "the host has a character that no name or address has";
    }
    memcpy(host, text, length);
    host[length] = '\0';
    if (strchr(host, ':') != NULL && !is_ipv6_literal(host))
        return "it is neither HOST:PORT nor an IPv6 address";
    return NULL;
}

const char *endpoint_parse(const char *text, struct endpoint *endpoint)
{
    *endpoint = (struct endpoint){0};
    if (*text == '\0')
        return "the address is empty";
    const char *host = text;
    const char *rest = strchr(text, ':');
    size_t length;
    if (*text == '[') {
        const char *bracket = strchr(++host, ']');
        if (bracket == NULL || bracket == host || (bracket[1] != '\0' && bracket[1] != ':'))
            return "an address in brackets is [ADDRESS] or [ADDRESS]:PORT";
        length = (size_t)(bracket - host);
        rest = bracket + 1;
    } else {
        if (rest == NULL || strchr(rest + 1, ':') != NULL)
            rest = text + strlen(text);
        length = (size_t)(rest - text);
    }
    const char *error = copy_host(host, length, endpoint->host);
    return error == NULL && *rest == ':' ? parse_port(rest + 1, &endpoint->port) : error;
}

static bool is_among(const struct addrinfo *found, const struct address *addresses, size_t count)
{
    for (size_t index = 0; index < count; index++) {
        if (addresses[index].length == found->ai_addrlen &&
            memcmp(&addresses[index].storage, found->ai_addr, found->ai_addrlen) == 0)
            return true;
    }
    return false;
}

size_t endpoint_resolve(const char *host, uint16_t port, struct address *addresses, size_t limit,
                        const char **error)
{
    struct endpoint endpoint = {.port = port};
    (void)snprintf(endpoint.host, sizeof endpoint.host, "%s", host);
    return endpoint_resolve_family(&endpoint, AF_UNSPEC, addresses, limit, error, &(bool){false});
}

size_t endpoint_resolve_family(const struct endpoint *endpoint, int family,
                               struct address *addresses, size_t limit, const char **error,
                               bool *temporary)
{
    char service[sizeof "65535"];
    (void)snprintf(service, sizeof service, "%u", endpoint->port);
    const struct addrinfo hints = {
        .ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_family = family, .ai_socktype = SOCK_STREAM};
    struct addrinfo *list;
    int status = getaddrinfo(*endpoint->host ? endpoint->host : NULL, service, &hints, &list);
    *temporary = status == EAI_AGAIN;
    if (status != 0) {
        *error = gai_strerror(status);
        return 0;
    }
    size_t count = 0;
    for (const struct addrinfo *found = list; found != NULL && count < limit;
         found = found->ai_next) {
        if (is_among(found, addresses, count))
            continue;
        addresses[count] = (struct address){.length = found->ai_addrlen};
        memcpy(&addresses[count++].storage, found->ai_addr, found->ai_addrlen);
    }
    freeaddrinfo(list);
    if (count == 0)
        *error = "it has no address";
    return count;
}

uint16_t address_port(const struct address *address)
{
    if (address->storage.ss_family == AF_INET)
        return ntohs(((const struct sockaddr_in *)&address->storage)->sin_port);
    return ntohs(((const struct sockaddr_in6 *)&address->storage)->sin6_port);
}

void address_set_port(struct address *address, uint16_t port)
{
    if (address->storage.ss_family == AF_INET)
        ((struct sockaddr_in *)&address->storage)->sin_port = htons(port);
    else
        ((struct sockaddr_in6 *)&address->storage)->sin6_port = htons(port);
}

size_t address_host(const struct address *address, const void **bytes)
{
    if (address->storage.ss_family == AF_INET) {
        *bytes = &((const struct sockaddr_in *)&address->storage)->sin_addr;
        return sizeof(struct in_addr);
    }
    *bytes = &((const struct sockaddr_in6 *)&address->storage)->sin6_addr;
    return sizeof(struct in6_addr);
}

struct address address_from_host(const void *bytes, size_t length, uint16_t port)
{
    struct address address = {.storage.ss_family = AF_INET, .length = sizeof(struct sockaddr_in)};

    if (length == sizeof(struct in_addr)) {
        memcpy(&((struct sockaddr_in *)&address.storage)->sin_addr, bytes, length);
    } else {
        address = (struct address){{.ss_family = AF_INET6}, sizeof(struct sockaddr_in6)};
        memcpy(&((struct sockaddr_in6 *)&address.storage)->sin6_addr, bytes, length);
    }
    address_set_port(&address, port);
    return address;
}

bool address_same_host(const struct address *one, const struct address *other)
{
    const void *one_bytes;
    const void *other_bytes;
    size_t length = address_host(one, &one_bytes);
    return length == address_host(other, &other_bytes) &&
           memcmp(one_bytes, other_bytes, length) == 0;
}

bool address_is_wildcard(const struct address *address)
{
    const void *bytes;
    size_t length = address_host(address, &bytes);
    return memcmp(bytes, &in6addr_any, length) == 0;
}

const char *address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE])
{
    int family = address->storage.ss_family;
    char host[INET6_ADDRSTRLEN];
    const void *bytes;

    address_host(address, &bytes);
    if (inet_ntop(family, bytes, host, sizeof host) == NULL)
        (void)snprintf(text, ADDRESS_TEXT_SIZE, "unknown");
    else
        (void)snprintf(text, ADDRESS_TEXT_SIZE, family == AF_INET ? "%s:%u" : "[%s]:%u", host,
                       address_port(address));
    return text;
}

bool address_is_loopback(const struct address *address)
{
    if (address->storage.ss_family == AF_INET) {
        const struct sockaddr_in *ipv4 = (const struct sockaddr_in *)&address->storage;
        return ntohl(ipv4->sin_addr.s_addr) >> 24 == LOOPBACK_NETWORK;
    }
    if (address->storage.ss_family != AF_INET6)
        return false;
    const struct in6_addr *ipv6 = &((const struct sockaddr_in6 *)&address->storage)->sin6_addr;
    return IN6_IS_ADDR_LOOPBACK(ipv6) ||
           (IN6_IS_ADDR_V4MAPPED(ipv6) && ipv6->s6_addr[12] == LOOPBACK_NETWORK);
}

static bool switch_on(int descriptor, int level, int option)
{
    const int on = 1;
    return setsockopt(descriptor, level, option, &on, sizeof on) == 0;
}

int address_bind(const struct address *address, int type)
{
    int family = address->storage.ss_family;
    int descriptor = socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (descriptor < 0)
        return -1;
    /* On a datagram socket SO_REUSEADDR would let two daemons share a port unnoticed. */
    if ((type != SOCK_STREAM || switch_on(descriptor, SOL_SOCKET, SO_REUSEADDR)) &&
        (family != AF_INET6 || switch_on(descriptor, IPPROTO_IPV6, IPV6_V6ONLY)) &&
        bind(descriptor, (const struct sockaddr *)&address->storage, address->length) == 0)
        return descriptor;
    int cause = errno;
    close(descriptor);
    errno = cause;
    return -1;
}
