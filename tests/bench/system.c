#include "system.h"

#include <err.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void sleep_us(uint32_t microseconds)
{
    struct timespec span = {microseconds / 1000000, microseconds % 1000000 * 1000L};
    nanosleep(&span, NULL);
}

uint64_t deadline_after(uint64_t start_ns, uint32_t milliseconds)
{
    return milliseconds == 0 ? UINT64_MAX : start_ns + milliseconds * UINT64_C(1000000);
}

uint64_t announce_start(void)
{
    puts("started");
    (void)fflush(stdout);
    return now_ns();
}

uint32_t parse_number(const char *name, const char *text, uint32_t least, uint32_t most)
{
    char *end;
    long long number = strtoll(text, &end, 10);
    if (end == text || *end != '\0' || number < least || number > most)
        errx(2, "%s takes a number from %u to %u, not '%s'", name, least, most, text);
    return (uint32_t)number;
}

struct sockaddr_in loopback_address(uint32_t port)
{
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons((uint16_t)port),
                                .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

void send_without_delay(int socket)
{
    int on = 1;
    if (setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0)
        err(1, "TCP_NODELAY");
}

int connect_to_loopback(uint32_t port)
{
    struct sockaddr_in address = loopback_address(port);
    struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    int server = socket(AF_INET, SOCK_STREAM, 0);
    if (server < 0 || connect(server, (struct sockaddr *)&address, sizeof address) != 0 ||
        setsockopt(server, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) != 0)
        err(1, "cannot connect to port %u", port);
    send_without_delay(server);
    return server;
}
