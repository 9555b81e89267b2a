/* Scheduling for the threads that answer clients and the peer, whose latency matters. */
#ifndef BASE_THREAD_H
#define BASE_THREAD_H

/* Names the calling thread, and asks for short time slices. On a core that it shares, it then gets
 * its turn sooner and gives the core back sooner. Linux before 6.12 ignores that request. */
void thread_set_up(const char *name);

#endif
