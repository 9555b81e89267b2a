#include "server/datagram.h"

#include <arpa/inet.h>
#include <errno.h>

#include "base/memory.h"

#define REQUEST_LIMIT 65536
/* With its header, a packet of this payload fits an Ethernet frame. */
#define PAYLOAD_LIMIT ((size_t)1392)
/* A packet can span two blobs at most, with copied bytes between them. Only the first two
 * pieces of a blob can be shorter than a quarter of it. */
#define PAYLOAD_PIECES 10

struct frame_header {
    uint16_t id;
    uint16_t sequence;
    uint16_t total;
    uint16_t reserved;
};

size_t datagram_receive(struct datagram *datagram, int socket, struct buffer *input,
                        struct spool *output)
{
    struct frame_header header;
    struct iovec pieces[] = {{&header, sizeof header},
                             {buffer_reserve(input, REQUEST_LIMIT), REQUEST_LIMIT}};
    struct msghdr message = {.msg_name = &datagram->sender.storage,
                             .msg_namelen = sizeof datagram->sender.storage,
                             .msg_iov = pieces,
                             .msg_iovlen = COUNT_OF(pieces)};

    ssize_t length = recvmsg(socket, &message, 0);
    if (length < (ssize_t)sizeof header)
        return 0;
    datagram->sender.length = message.msg_namelen;
    datagram->id = header.id;
    datagram->sent = datagram->total = 0;
    if (ntohs(header.total) == 1)
        buffer_commit(input, (size_t)length - sizeof header);
    else if (header.sequence == 0) /* one error for the whole request */
        spool_print(output, "SERVER_ERROR multi-packet request not supported\r\n");
    return (size_t)length;
}

/* Returns how much of the output it sent, or -1. */
static ssize_t send_packet(struct datagram *datagram, int socket, const struct spool *output)
{
    struct frame_header header = {datagram->id, htons(datagram->sent), htons(datagram->total), 0};
    struct iovec pieces[1 + PAYLOAD_PIECES] = {{&header, sizeof header}};
    int count = 1 + spool_gather(output, pieces + 1, PAYLOAD_PIECES);
    size_t length = 0;

    for (int index = 1; index < count; index++) {
        pieces[index].iov_len = SMALLER(pieces[index].iov_len, PAYLOAD_LIMIT - length);
        length += pieces[index].iov_len;
    }
    struct msghdr message = {.msg_name = &datagram->sender.storage,
                             .msg_namelen = datagram->sender.length,
                             .msg_iov = pieces,
                             .msg_iovlen = (size_t)count};
    return sendmsg(socket, &message, 0) < 0 ? -1 : (ssize_t)length;
}

enum channel_status datagram_send(struct datagram *datagram, int socket, struct spool *output)
{
    if (datagram->total == 0)
        datagram->total = (uint16_t)((spool_length(output) + PAYLOAD_LIMIT - 1) / PAYLOAD_LIMIT);
    while (spool_length(output) > 0) {
        ssize_t length = send_packet(datagram, socket, output);
        if (length < 0 && errno == EAGAIN)
            return CHANNEL_WANTS_WRITE;
        spool_consume(output, length < 0 ? spool_length(output) : (size_t)length);
        datagram->sent++;
    }
    return CHANNEL_OK;
}
