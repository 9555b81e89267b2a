/* Whatever can arrive on the replication handle. The first byte of an input chooses who reads the
 * rest, and the second in what pieces it arrives. */
#include <stdlib.h>

#include "replication/core/handshake.h"
#include "tests/unit/replication/wire/frames.h"

#define REQUIRE(condition) ((condition) ? (void)0 : abort())
#define ITEM_SIZE_MAX (20U << 10)
#define START_MS 1000
#define WALL_MS UINT64_C(1800000000000)
#define PAUSE_MS 100
#define STEPS_TO_SETTLE 40

enum reader {
    DECODER,
    HANDSHAKE_DIALLED,
    HANDSHAKE_ACCEPTED,
    REPCACHED,
    JOINING_MASTER,
    JOINING_SLAVE,
    PAIRED_MASTER,
    PAIRED_SLAVE,
    READER_COUNT
};

/* ---- The decoder alone ---- */

/* Encoding drops what the decoder ignored, and after that nothing changes. */
static void check_round_trip(const struct frame *frame, size_t size)
{
    struct buffer first = frame_bytes(frame);
    struct frame again;
    size_t length = buffer_length(&first);

    REQUIRE(length <= size);
    REQUIRE(wire_decode(first.bytes, length, SIZE_MAX, &again, &size) == WIRE_FRAME);
    REQUIRE(size == length && again.type == frame->type);
    struct buffer second = frame_bytes(&again);
    REQUIRE(buffer_length(&second) == length && memcmp(first.bytes, second.bytes, length) == 0);
    buffer_free(&first);
    buffer_free(&second);
}

static void decode(const char *bytes, size_t length)
{
    struct frame frame;
    size_t size;
    bool tls;

    if (wire_decode_greeting(bytes, length, &tls))
        REQUIRE(memmem(bytes, length, tls ? " tls" : " plain", tls ? 4 : 6) != NULL);
    while (wire_decode(bytes, length, WIRE_HINTS_MAX, &frame, &size) == WIRE_FRAME) {
        REQUIRE(size <= length);
        check_round_trip(&frame, size);
        bytes += size;
        length -= size;
    }
}

/* ---- A node ---- */

struct node {
    struct pair pair;
    struct handshake handshake;
    struct replication_handle *handle;
    struct moment now;
    unsigned unanswered;
};

static uint64_t steady_ms(void *context)
{
    const struct node *node = context;
    return node->now.steady_ms;
}

static void wake(void *context)
{
    (void)context;
}

static bool send_never(void *context)
{
    (void)context;
    return false;
}

static void take_result(void *context, const struct result *result)
{
    (void)context;
    REQUIRE(result->status < STATUS_COUNT);
}

static void take_answer(void *context, const struct result *result)
{
    struct node *node = context;
    REQUIRE(node->unanswered-- > 0);
    if (result != NULL)
        take_result(node, result);
}

/* Gives the peer's frames items, removals and forwarded commands to meet. */
static void serve_client(struct node *node)
{
    struct command commands[] = {
        {.operation = OPERATION_SET, .key = "a", .key_length = 1, .value = "7", .value_length = 1},
        {.operation = OPERATION_DELETE, .key = "b", .key_length = 1},
        {.operation = OPERATION_GET, .key = "c", .key_length = 1, .options = WITH_VALUE},
    };

    replication_collect(node->handle, take_answer);
    replication_begin(node->handle, 0);
    for (size_t number = 0; number < COUNT_OF(commands); number++) {
        store_prepare(node->pair.replica.store, &commands[number]);
        node->unanswered += replication_execute(node->handle, &commands[number], node->unanswered,
                                                take_result, node) == REPLICATION_FORWARDED;
    }
    replication_end(node->handle);
    replication_flush(node->handle);
}

static void step(struct node *node)
{
    struct spool *output = &node->pair.session.output;
    struct replication_stats stats;

    node->now.steady_ms++;
    pair_tick(&node->pair, node->now);
    for (unsigned count = 0; count < STEPS_TO_SETTLE && pair_step(&node->pair, SEARCH_IDLE) == 0;
         count++)
        spool_consume(output, spool_length(output));
    spool_consume(output, spool_length(output));
    pair_stats(&node->pair, &stats);
}

static void open_node(struct node *node)
{
    static const struct store_options limits = {.memory_limit = 2 * STORE_PAGE_SIZE,
                                                .item_size_max = ITEM_SIZE_MAX,
                                                .chunk_min = 48,
                                                .growth_factor = 4};
    static const struct replication_options options = {.timeout_ms = 2000,
                                                       .log_bytes = REPLICATION_BUFFER_MIN,
                                                       .removal_bytes = REPLICATION_BUFFER_MIN};

    node->now = (struct moment){START_MS, WALL_MS};
    pair_init(&node->pair, &options, store_create(&limits, node->now),
              &(struct gate_hooks){steady_ms, send_never, wake, wake, node}, 2);
    node->handle = gate_open(&node->pair.replica.gate, wake, node);
    pair_start(&node->pair, node->now);
    serve_client(node);
}

static void close_node(struct node *node)
{
    pair_unlink(&node->pair, "the input is over");
    /* A joiner waits a while for its peer to return. */
    for (unsigned count = 0; count < STEPS_TO_SETTLE && !node->pair.ready; count++) {
        node->now.steady_ms += PAUSE_MS;
        step(node);
    }
    replication_collect(node->handle, take_answer);
    REQUIRE(node->unanswered == 0);
    serve_client(node);
    handshake_end(&node->handshake);
    pair_destroy(&node->pair);
    store_destroy(node->pair.replica.store);
}

static void link_up(struct node *node, bool as_master, bool paired)
{
    const struct frame opening[] = {
        {.type = FRAME_BEGIN},
        {.type = FRAME_END},
        {.type = as_master ? FRAME_HANDOVER : FRAME_OPTIONAL},
        {.type = FRAME_STATUS, .status = {.paired = true}},
    };
    struct node_info own = pair_node_info(&node->pair);
    struct node_info peer = own;

    peer.id = as_master ? own.id - 1 : own.id + 1;
    pair_link(&node->pair, &own, &peer, "peer");
    for (size_t number = 0; paired && number < COUNT_OF(opening); number++) {
        struct buffer bytes = frame_bytes(&opening[number]);
        buffer_append(&node->pair.session.input, bytes.bytes, buffer_length(&bytes));
        buffer_free(&bytes);
        step(node);
    }
    REQUIRE(node->pair.session.paired == paired &&
            node->pair.session.agreement.is_master == as_master);
    serve_client(node);
}

/* False once the connection has ended. */
static bool receive(struct node *node, const char *bytes, size_t length)
{
    enum handshake_outcome outcome = HANDSHAKE_GREETED;

    if (pair_is_linked(&node->pair)) {
        buffer_append(&node->pair.session.input, bytes, length);
        pair_count_received(&node->pair, length);
    } else {
        buffer_append(&node->handshake.input, bytes, length);
        while (outcome == HANDSHAKE_GREETED)
            outcome = handshake_advance(&node->handshake, &node->pair, false, "peer");
    }
    step(node);
    serve_client(node);
    return outcome == HANDSHAKE_WAITS || pair_is_linked(&node->pair);
}

static void feed_node(enum reader reader, size_t piece, const char *bytes, size_t length)
{
    struct node node = {0};

    open_node(&node);
    node.handshake.dialled = reader == HANDSHAKE_DIALLED;
    if (reader == HANDSHAKE_DIALLED || reader == HANDSHAKE_ACCEPTED)
        handshake_start(&node.handshake);
    else if (reader == REPCACHED)
        pair_link_repcached(&node.pair, "peer");
    else
        link_up(&node, reader == JOINING_MASTER || reader == PAIRED_MASTER,
                reader == PAIRED_MASTER || reader == PAIRED_SLAVE);
    for (size_t offset = 0; offset < length; offset += piece) {
        if (!receive(&node, bytes + offset, SMALLER(piece, length - offset)))
            break;
    }
    close_node(&node);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2)
        return 0;
    enum reader reader = data[0] % READER_COUNT;
    const char *bytes = (const char *)data + 2;

    log_set_verbosity(LOG_SILENT);
    if (reader == DECODER)
        decode(bytes, size - 2);
    else
        feed_node(reader, data[1] == 0 ? size : data[1] + size / 64, bytes, size - 2);
    return 0;
}
