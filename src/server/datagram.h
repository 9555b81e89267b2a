/* memcached's UDP framing. Each packet opens with four 16-bit big-endian numbers:
 *
 *   | request id | sequence number | packets in the message | 0 |
 *
 * A request is one packet, and its reply may be many. For the worker that owns the port. */
#ifndef SERVER_DATAGRAM_H
#define SERVER_DATAGRAM_H

#include "base/address.h"
#include "base/channel.h"

/* A longer reply is replaced by an error. */
#define DATAGRAM_REPLY_LIMIT ((size_t)2 * 1024 * 1024)

/* The request being answered. */
struct datagram {
    struct address sender;
    uint16_t id;
    uint16_t sent;
    uint16_t total; /* 0 until the reply is whole */
};

/* Puts one packet's payload in the empty `input`, or an error in `output`, or does neither when
 * there is no packet with a header. Returns how many bytes it received. */
size_t datagram_receive(struct datagram *datagram, int socket, struct buffer *input,
                        struct spool *output);
/* Like channel_write, for a whole reply. A reply that the network refuses is dropped. */
enum channel_status datagram_send(struct datagram *datagram, int socket, struct spool *output);

#endif
