/* Sockets, names, random numbers and clocks. Host 0 has the address 192.0.2.1, and so on. */
#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "world.h"

#define FIRST_ADDRESS 0xC0000201U
/* Beyond the test's own descriptors. */
#define FIRST_SOCKET 1000
#define EVENT_DESCRIPTOR (FIRST_SOCKET - 1)
#define TIMER_DESCRIPTOR (FIRST_SOCKET - 2)
#define NANOSECONDS_PER_MS 1000000

static struct node *current;

void system_enter(struct node *node)
{
    current = node;
}

struct node *system_node(void)
{
    return current;
}

static struct network *network(void)
{
    return &current->world->network;
}

static int fail_with(int error)
{
    errno = error;
    return -1;
}

/* ---- Time and chance ---- */

WRAP(struct moment, clock_read, void)
{
    return node_clock(current);
}

WRAP(uint64_t, clock_steady_ms, void)
{
    return node_clock(current).steady_ms;
}

WRAP(ssize_t, getrandom, void *bytes, size_t length, unsigned flags)
{
    (void)flags;
    for (size_t index = 0; index < length; index++)
        ((unsigned char *)bytes)[index] = (unsigned char)below(current->world, UINT8_MAX + 1);
    return (ssize_t)length;
}

/* ---- Addresses ---- */

static struct sockaddr_in address_of(unsigned host, uint16_t port)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(FIRST_ADDRESS + host)}};
}

static int tell_address(unsigned host, struct sockaddr *address, socklen_t *length)
{
    struct sockaddr_in told = address_of(host, REPLICATION_PORT);

    if (address != NULL) {
        memcpy(address, &told, SMALLER(*length, sizeof told));
        *length = sizeof told;
    }
    return 0;
}

void system_name_host(unsigned host, struct endpoint *endpoint)
{
    struct sockaddr_in address = address_of(host, REPLICATION_PORT);

    inet_ntop(AF_INET, &address.sin_addr, endpoint->host, sizeof endpoint->host);
    endpoint->port = REPLICATION_PORT;
}

struct name_records {
    struct addrinfo list[HOSTS];
    struct sockaddr_in addresses[HOSTS];
};

WRAP(int, getaddrinfo, const char *name, const char *service, const struct addrinfo *hints,
     struct addrinfo **list)
{
    struct in_addr numeric;
    unsigned hosts = name != NULL && inet_pton(AF_INET, name, &numeric) == 1
                         ? 1U << (ntohl(numeric.s_addr) - FIRST_ADDRESS)
                         : current->plan->dials;
    unsigned count = 0;

    (void)service;
    if (hints->ai_family == AF_INET6 || hosts == 0)
        return EAI_NONAME;
    struct name_records *records = memory_allocate(sizeof *records);
    for (unsigned host = 0; host < HOSTS; host++) {
        if (!(hosts >> host & 1))
            continue;
        records->addresses[count] = address_of(host, REPLICATION_PORT);
        records->list[count].ai_addr = (struct sockaddr *)&records->addresses[count];
        records->list[count].ai_addrlen = sizeof(struct sockaddr_in);
        if (count > 0)
            records->list[count - 1].ai_next = &records->list[count];
        count++;
    }
    *list = records->list;
    return 0;
}

WRAP(void, freeaddrinfo, struct addrinfo *list)
{
    free(list);
}

/* ---- Descriptors ---- */

struct socket *system_socket(const struct node *node, int descriptor)
{
    unsigned number = (unsigned)(descriptor - FIRST_SOCKET);

    CHECK(number < DESCRIPTORS_MAX && node->process.sockets[number] != NULL, node, "descriptors",
          "it used %d, which is no open socket", descriptor);
    return node->process.sockets[number];
}

static int give_descriptor(struct socket *socket)
{
    int number = 0;

    while (number < DESCRIPTORS_MAX && current->process.sockets[number] != NULL)
        number++;
    CHECK(number < DESCRIPTORS_MAX, current, "descriptors", "it leaks sockets");
    current->process.sockets[number] = socket;
    return FIRST_SOCKET + number;
}

uint64_t system_ready_ms(const struct node *node, int descriptor, bool for_writing)
{
    if (descriptor == EVENT_DESCRIPTOR)
        return node->process.woken ? 0 : NEVER;
    if (descriptor == TIMER_DESCRIPTOR)
        return node->process.alarm_ms != 0 ? node->process.alarm_ms : NEVER;
    const struct socket *socket = system_socket(node, descriptor);
    return for_writing ? socket_writable_ms(&node->world->network, socket)
                       : socket_readable_ms(&node->world->network, socket);
}

WRAP(int, close, int descriptor)
{
    if (descriptor == FILE_DESCRIPTOR || descriptor == DIRECTORY_DESCRIPTOR)
        return 0;
    if (descriptor <= EVENT_DESCRIPTOR)
        return descriptor >= TIMER_DESCRIPTOR ? 0 : __real_close(descriptor);
    referee_watch(current);
    socket_close(network(), system_socket(current, descriptor));
    current->process.sockets[descriptor - FIRST_SOCKET] = NULL;
    return 0;
}

WRAP(int, eventfd, unsigned count, int flags)
{
    (void)count, (void)flags;
    return EVENT_DESCRIPTOR;
}

WRAP(int, eventfd_write, int descriptor, eventfd_t value)
{
    (void)descriptor, (void)value;
    current->process.woken = true;
    return 0;
}

WRAP(int, eventfd_read, int descriptor, eventfd_t *value)
{
    *value = 1;
    if (descriptor == TIMER_DESCRIPTOR)
        current->process.alarm_ms = 0;
    else
        current->process.woken = false;
    return 0;
}

WRAP(int, timerfd_create, int clock, int flags)
{
    (void)clock, (void)flags;
    return TIMER_DESCRIPTOR;
}

WRAP(int, timerfd_settime, int descriptor, int flags, const struct itimerspec *time,
     struct itimerspec *old)
{
    (void)descriptor, (void)flags, (void)old;
    current->process.alarm_ms =
        current->world->now_ms + (uint64_t)time->it_value.tv_nsec / NANOSECONDS_PER_MS;
    return 0;
}

/* ---- Sockets. With _GNU_SOURCE, glibc passes their addresses in unions. ---- */

WRAP(int, socket, int family, int type, int protocol)
{
    (void)type, (void)protocol;
    if (family != AF_INET)
        return fail_with(EAFNOSUPPORT);
    return give_descriptor(socket_open(network(), current->host, current));
}

/* glibc declares these parameters as unions of pointers, and musl as plain pointers. */
#ifdef __GLIBC__
#define ADDRESS __SOCKADDR_ARG
#define CONST_ADDRESS __CONST_SOCKADDR_ARG
#define POINTER_OF(address) (address).__sockaddr__
#else
#define ADDRESS struct sockaddr *
#define CONST_ADDRESS const struct sockaddr *
#define POINTER_OF(address) (address)
#endif

WRAP(int, bind, int descriptor, CONST_ADDRESS address, socklen_t length)
{
    (void)descriptor, (void)address, (void)length;
    return 0;
}

WRAP(int, listen, int descriptor, int backlog)
{
    (void)backlog;
    network()->hosts[current->host].listener = system_socket(current, descriptor);
    return 0;
}

WRAP(int, accept4, int descriptor, ADDRESS from, socklen_t *length, int flags)
{
    struct socket *socket = socket_accept(system_socket(current, descriptor));

    (void)flags;
    if (socket == NULL)
        return fail_with(EAGAIN);
    tell_address(socket->far_host, POINTER_OF(from), length);
    return give_descriptor(socket);
}

WRAP(int, connect, int descriptor, CONST_ADDRESS to, socklen_t length)
{
    const struct sockaddr_in *peer = (const void *)POINTER_OF(to);
    unsigned host = ntohl(peer->sin_addr.s_addr) - FIRST_ADDRESS;

    CHECK(length == sizeof(struct sockaddr_in) && host < HOSTS &&
              ntohs(peer->sin_port) == REPLICATION_PORT,
          current, "dials its peer", "it dialled an address that is no node's");
    current->world->paths->dials++;
    socket_dial(network(), system_socket(current, descriptor), host);
    return fail_with(EINPROGRESS);
}

WRAP(int, getsockname, int descriptor, ADDRESS address, socklen_t *length)
{
    return tell_address(system_socket(current, descriptor)->host, POINTER_OF(address), length);
}

WRAP(int, getpeername, int descriptor, ADDRESS address, socklen_t *length)
{
    return tell_address(system_socket(current, descriptor)->far_host, POINTER_OF(address), length);
}

WRAP(int, setsockopt, int descriptor, int level, int option, const void *value, socklen_t length)
{
    (void)descriptor, (void)level, (void)option, (void)value, (void)length;
    return 0;
}

WRAP(int, getsockopt, int descriptor, int level, int option, void *value, socklen_t *length)
{
    const struct socket *socket = system_socket(current, descriptor);

    if (level != SOL_SOCKET || option != SO_ERROR)
        return fail_with(ENOPROTOOPT);
    *(int *)value = socket->other == NULL && socket->end_ms != NEVER ? ECONNREFUSED : 0;
    *length = sizeof(int);
    return 0;
}

WRAP(ssize_t, recv, int descriptor, void *into, size_t room, int flags)
{
    (void)flags;
    if (!current->alive)
        return 0;
    return socket_read(network(), system_socket(current, descriptor), into, room);
}

WRAP(ssize_t, sendmsg, int descriptor, const struct msghdr *message, int flags)
{
    (void)flags;
    if (!current->alive)
        return fail_with(EPIPE);
    if (current->witness == NULL)
        inspect_check_buffers(current);
    return socket_write(network(), system_socket(current, descriptor), message->msg_iov,
                        message->msg_iovlen);
}

WRAP(ssize_t, send, int descriptor, const void *bytes, size_t length, int flags)
{
    struct iovec piece = {(void *)bytes, length};
    return __wrap_sendmsg(descriptor, &(struct msghdr){.msg_iov = &piece, .msg_iovlen = 1}, flags);
}
