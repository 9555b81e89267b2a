/* What the benchmark's programs ask of the system. A failure ends the process with its cause.
 * Any thread. */
#ifndef BENCH_SYSTEM_H
#define BENCH_SYSTEM_H

#include <netinet/in.h>
#include <stdint.h>

/* A server that says nothing for this long has failed. */
#define PATIENCE_SECONDS 30

uint64_t now_ns(void);
void sleep_us(uint32_t microseconds);
/* Never, for 0 milliseconds. */
uint64_t deadline_after(uint64_t start_ns, uint32_t milliseconds);
/* Prints the line that the driver waits for, and returns the time. */
uint64_t announce_start(void);

/* `name` is what the error calls the argument. */
uint32_t parse_number(const char *name, const char *text, uint32_t least, uint32_t most);

struct sockaddr_in loopback_address(uint32_t port);
/* A blocking socket without Nagle's delay, whose reads give up after PATIENCE_SECONDS. */
int connect_to_loopback(uint32_t port);
void send_without_delay(int socket);

#endif
