#include "replication/wire/state_format.h"

#include <endian.h>
#include <stdio.h>
#include <xxhash.h>

#include "base/memory.h"
#include "replication/wire/wire.h"

#define SIGNATURE "twincached state "
#define SIGNATURE_LENGTH (sizeof SIGNATURE - 1)
#define NODE_FIELDS (sizeof(struct saved_node) / sizeof(uint64_t))

struct block_header {
    uint64_t length;
    uint64_t checksum;
};

/* Seeded with the last block's checksum, so a block that is missing or out of place fails too. */
static uint64_t checksum_of(const char *bytes, size_t length, uint64_t previous)
{
    return XXH3_64bits_withSeed(bytes, length, previous);
}

/* Turns the record's numbers from this machine's byte order to little-endian, or back. */
static void swap_node(void *to, const void *from)
{
    uint64_t fields[NODE_FIELDS];

    memcpy(fields, from, sizeof fields);
    for (size_t number = 0; number < NODE_FIELDS; number++)
        fields[number] = htole64(fields[number]);
    memcpy(to, fields, sizeof fields);
}

/* ---- Writing ---- */

static void write_bytes(struct state_writer *writer, const char *bytes, size_t length)
{
    writer->failed = writer->failed || !writer->sink->write(writer->sink->context, bytes, length);
}

void state_writer_start(struct state_writer *writer, const struct saved_node *node)
{
    char line[STATE_SIGNATURE_MAX];

    write_bytes(writer, line, (size_t)snprintf(line, sizeof line, SIGNATURE "%d\n", STATE_VERSION));
    swap_node(spool_reserve(&writer->stream, sizeof *node), node);
    spool_commit(&writer->stream, sizeof *node);
}

static void write_block(struct state_writer *writer)
{
    struct buffer *block = &writer->block;
    struct block_header header = {0};

    buffer_append(block, &header, sizeof header);
    size_t length = spool_drain(&writer->stream, block, STATE_BLOCK_MAX);
    writer->checksum = checksum_of(block->bytes + sizeof header, length, writer->checksum);
    header = (struct block_header){htole64(length), htole64(writer->checksum)};
    memcpy(block->bytes, &header, sizeof header);
    write_bytes(writer, block->bytes, buffer_length(block));
    buffer_consume(block, buffer_length(block));
}

void state_writer_flush(struct state_writer *writer)
{
    while (spool_length(&writer->stream) >= STATE_BLOCK_MAX)
        write_block(writer);
}

bool state_writer_finish(struct state_writer *writer)
{
    while (spool_length(&writer->stream) > 0)
        write_block(writer);
    spool_free(&writer->stream);
    buffer_free(&writer->block);
    return !writer->failed;
}

/* ---- Reading ---- */

enum state_outcome state_recognise(const char *bytes, size_t length)
{
    size_t end = SIGNATURE_LENGTH;
    unsigned version = 0;

    length = SMALLER(length, STATE_SIGNATURE_MAX);
    if (memcmp(bytes, SIGNATURE, SMALLER(length, SIGNATURE_LENGTH)) != 0)
        return STATE_FOREIGN;
    for (; end < length && bytes[end] >= '0' && bytes[end] <= '9'; end++)
        version = SMALLER(version * 10 + (unsigned)(bytes[end] - '0'), STATE_VERSION + 1);
    if (end >= length)
        return length < STATE_SIGNATURE_MAX ? STATE_CUT_SHORT : STATE_FOREIGN;
    if (bytes[end] != '\n' || version == 0)
        return STATE_FOREIGN;
    return version > STATE_VERSION ? STATE_NEWER : STATE_OK;
}

static bool read_bytes(const struct state_reader *reader, void *bytes, size_t length)
{
    return reader->source->read(reader->source->context, bytes, length);
}

enum state_outcome state_reader_next(struct state_reader *reader)
{
    struct block_header header;

    if (!read_bytes(reader, &header, sizeof header))
        return STATE_CUT_SHORT;
    if (header.length == 0 || le64toh(header.length) > STATE_BLOCK_MAX)
        return STATE_DAMAGED;

    size_t length = (size_t)le64toh(header.length);
    char *bytes = buffer_reserve(&reader->stream, length);
    if (!read_bytes(reader, bytes, length))
        return STATE_CUT_SHORT;
    reader->checksum = checksum_of(bytes, length, reader->checksum);
    if (reader->checksum != le64toh(header.checksum))
        return STATE_DAMAGED;
    buffer_commit(&reader->stream, length);
    return STATE_OK;
}

static bool makes_sense(const struct saved_node *node)
{
    uint64_t versions = node->version | node->term | node->has | node->acknowledged |
                        node->settled | node->last_write | node->last_removal | node->last_gap;
    return versions < VERSION_LIMIT && node->clock_ms < WIRE_CLOCK_LIMIT;
}

enum state_outcome state_reader_start(struct state_reader *reader, struct saved_node *node)
{
    enum state_outcome outcome = STATE_CUT_SHORT;
    char line[STATE_SIGNATURE_MAX];

    for (size_t length = 0; outcome == STATE_CUT_SHORT && read_bytes(reader, line + length, 1);)
        outcome = state_recognise(line, ++length);
    while (outcome == STATE_OK && buffer_length(&reader->stream) < sizeof *node)
        outcome = state_reader_next(reader);
    if (outcome != STATE_OK)
        return outcome;
    swap_node(node, reader->stream.bytes + reader->stream.start);
    buffer_consume(&reader->stream, sizeof *node);
    return makes_sense(node) ? STATE_OK : STATE_DAMAGED;
}
