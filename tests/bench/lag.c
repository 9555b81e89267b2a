#include "lag.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

#include "histogram.h"
#include "item.h"
#include "system.h"

/* The slave shares a core with this probe, so it is not asked without a break. */
#define POLL_REST_US 100
#define LINE_ROOM 128

static bool ends_with(const char *text, size_t length, const char *ending)
{
    return length >= strlen(ending) && strcmp(text + length - strlen(ending), ending) == 0;
}

static void exchange(int server, const char *request, const char *ending, char reply[LINE_ROOM])
{
    if (send(server, request, strlen(request), MSG_NOSIGNAL) != (ssize_t)strlen(request))
        err(1, "send");
    size_t length = 0;
    reply[0] = '\0';
    while (!ends_with(reply, length, ending)) {
        ssize_t more = recv(server, reply + length, LINE_ROOM - 1 - length, 0);
        if (more < 0 && errno == EINTR)
            continue;
        if (more <= 0)
            errx(1, "wrong reply to the lag probe: '%s'", reply);
        length += (size_t)more;
        reply[length] = '\0';
    }
}

/* The value is the time, so no earlier sample's value can pass for it. */
static uint64_t sample(int master, int slave)
{
    char request[LINE_ROOM];
    char wanted[LINE_ROOM];
    char reply[LINE_ROOM];
    uint64_t start = now_ns();
    (void)snprintf(request, sizeof request, "set lag 0 0 20\r\n%020" PRIu64 "\r\n", start);
    (void)snprintf(wanted, sizeof wanted, "VALUE lag 0 20\r\n%020" PRIu64 "\r\nEND\r\n", start);
    exchange(master, request, "STORED\r\n", reply);
    while (now_ns() < deadline_after(start, PATIENCE_SECONDS * 1000)) {
        exchange(slave, "get lag\r\n", "END\r\n", reply);
        if (strcmp(reply, wanted) == 0)
            return now_ns() - start;
        sleep_us(POLL_REST_US);
    }
    errx(1, "a write did not reach the slave in %d seconds", PATIENCE_SECONDS);
}

void lag_run(const struct plan *plan, const volatile sig_atomic_t *stop)
{
    struct histogram lag = {0};
    int master = connect_to_loopback(plan->port);
    int slave = connect_to_loopback(plan->slave_port);
    uint64_t random = plan->seed;
    uint64_t start = announce_start();
    do {
        histogram_add(&lag, sample(master, slave), 1);
        /* A fixed rest would fall into step with a timer in the daemon. */
        sleep_us(random_below(&random, 2 * plan->rest_us));
    } while (!*stop && now_ns() < deadline_after(start, plan->milliseconds));
    printf("{\"operations\": %" PRIu64 ", \"seconds\": %.6f, ", lag.total,
           (double)(now_ns() - start) / 1e9);
    histogram_print(&lag);
    close(master);
    close(slave);
}
