#include "server/transfer.h"

#include "server/state.h"

/* How much memory an upload takes before its bytes have come. */
#define UPLOAD_STEP ((size_t)1024 * 1024)

static void start_clock(struct connection *connection)
{
    connection->transfer.moved = 0;
    connection->transfer.moved_ms = connection->loop->now_ms;
}

void transfer_note_traffic(struct transfer *transfer, size_t length, uint64_t now_ms)
{
    transfer->moved += length;
    if (transfer->moved >= (size_t)SHARE_STALL_BYTES) {
        transfer->moved = 0;
        transfer->moved_ms = now_ms;
    }
}

static bool is_stalled(const struct connection *connection, struct share *share)
{
    return connection->loop->now_ms >= connection->transfer.moved_ms + SHARE_STALL_MS &&
           share_is_short(share);
}

/* ---- Uploads ---- */

static void end_upload(struct connection *connection)
{
    struct transfer *transfer = &connection->transfer;

    blob_release(transfer->upload);
    if (transfer->upload_length > 0)
        share_give_back(&connection->loop->server->uploads, transfer->upload_charge);
    transfer->upload = NULL;
    transfer->upload_length = 0;
}

static enum admission refuse_upload(struct connection *connection, uint32_t taken)
{
    parser_deliver(&connection->parser, NULL, taken);
    connection->workspace->unparsed = true;
    end_upload(connection);
    return ADMISSION_REFUSED;
}

enum admission transfer_begin_upload(struct connection *connection)
{
    struct transfer *transfer = &connection->transfer;
    struct server *server = connection->loop->server;
    struct buffer *input = &connection->workspace->input;
    struct awaited_value value = connection->parser.awaited;

    enum admission admission =
        share_take(&server->uploads, &transfer->ticket, value.length, &transfer->upload_charge);
    /* A value that is all in the socket cannot stall. */
    if (admission != ADMITTED &&
        channel_unread_length(&connection->channel) >= value.length - value.present + 2)
        admission = share_take(&server->uploads, NULL, value.length, &transfer->upload_charge);
    if (admission != ADMITTED)
        return admission == ADMISSION_LATER ? admission : refuse_upload(connection, 0);

    transfer->upload_length = value.length;
    transfer->upload = store_create_blob(server->store, value.length);
    if (transfer->upload == NULL ||
        !store_fill_blob(server->store, transfer->upload, input->bytes + input->end - value.present,
                         value.present))
        return refuse_upload(connection, 0);
    input->end -= value.present;
    start_clock(connection);
    return ADMITTED;
}

int transfer_upload_room(struct connection *connection, struct iovec *parts, int limit)
{
    struct blob *blob = connection->transfer.upload;

    if (store_grow_blob(connection->loop->server->store, blob, UPLOAD_STEP))
        return blob_gather(blob->end, parts, limit);
    refuse_upload(connection, blob->filled);
    return 0;
}

void transfer_commit_upload(struct connection *connection, size_t length)
{
    struct blob *blob = connection->transfer.upload;

    blob_commit(blob, length);
    if (blob->filled < blob->length)
        return;
    connection->transfer.upload = NULL;
    parser_deliver(&connection->parser, blob, blob->length);
    connection->workspace->unparsed = true;
}

/* The parser keeps a full blob until the line ending after it has come. */
static bool is_uploading(const struct connection *connection)
{
    return connection->transfer.upload != NULL || connection->parser.blob != NULL;
}

void transfer_finish_upload(struct connection *connection)
{
    if (!is_uploading(connection))
        end_upload(connection);
}

bool transfer_drop_stalled_upload(struct connection *connection)
{
    const struct transfer *transfer = &connection->transfer;

    if (!is_uploading(connection) || !is_stalled(connection, &connection->loop->server->uploads))
        return false;
    refuse_upload(connection,
                  transfer->upload ? transfer->upload->filled : transfer->upload_length);
    return true;
}

/* ---- Replies ---- */

enum admission transfer_borrow(struct connection *connection, struct blob *blob, bool can_wait)
{
    struct transfer *transfer = &connection->transfer;
    struct share *share = &connection->loop->server->replies;

    enum admission admission = share_borrow(share, can_wait ? &transfer->ticket : NULL, blob);
    /* Nor can a reply that the socket will take at once. */
    if (admission != ADMITTED && channel_room(&connection->channel) >=
                                     spool_length(&connection->workspace->output) + blob->length)
        admission = share_borrow(share, NULL, blob);
    if (admission != ADMITTED)
        return admission;
    if (buffer_length(&transfer->loans) == 0)
        start_clock(connection);
    buffer_append(&transfer->loans, (const void *)&blob, sizeof(void *));
    return ADMITTED;
}

static void return_loans(struct connection *connection, size_t kept)
{
    struct buffer *loans = &connection->transfer.loans;

    while (buffer_length(loans) > kept * sizeof(void *)) {
        void *blob;
        memcpy(&blob, buffer_front(loans), sizeof blob);
        buffer_consume(loans, sizeof blob);
        share_return(&connection->loop->server->replies, blob);
    }
}

void transfer_return_sent(struct connection *connection)
{
    if (buffer_length(&connection->transfer.loans) > 0)
        return_loans(connection, spool_blob_count(&connection->workspace->output));
}

bool transfer_has_stalled_replies(const struct connection *connection)
{
    return connection->writing && buffer_length(&connection->transfer.loans) > 0 &&
           is_stalled(connection, &connection->loop->server->replies);
}

void transfer_end(struct connection *connection)
{
    share_leave(&connection->transfer.ticket);
    end_upload(connection);
    return_loans(connection, 0);
    buffer_free(&connection->transfer.loans);
}
