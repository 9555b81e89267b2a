#include "import/source.h"

#include <errno.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"

#define MEMCACHED_PORT 11211
#define ADDRESS_LIMIT 8
#define SILENCE_LIMIT_SECONDS 10
/* The longest line. A key in the list is percent-encoded, so up to three times its length. */
#define LINE_LIMIT 2048
#define READ_SIZE 65536U

bool import_source_fail(struct import_source *source, const char *format, ...)
{
    char cause[512];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    log_warning("cannot import from %s: %s", source->name, cause);
    source->outcome = IMPORT_FAILED;
    return false;
}

bool import_source_reject(struct import_source *source, const char *request, const char *answer)
{
    char text[160];
    return import_source_fail(source, "it answered \"%s\" to %s",
                              log_escape(text, sizeof text, answer, strlen(answer)), request);
}

/* Returns what the socket is ready for; 0 when the time is over or the import has ended. */
static int wait_for(struct import_source *source, short events, int milliseconds)
{
    struct pollfd watched[] = {
        {.fd = events == 0 ? -1 : source->socket, .events = events},
        {.fd = source->stop_descriptor, .events = POLLIN},
    };
    while (poll(watched, COUNT_OF(watched), milliseconds) < 0) {
        if (errno != EINTR) {
            import_source_fail(source, "%s", strerror(errno));
            return 0;
        }
    }
    if (watched[1].revents != 0) {
        source->outcome = IMPORT_INTERRUPTED;
        return 0;
    }
    return watched[0].revents;
}

bool import_source_pause(struct import_source *source, int milliseconds)
{
    wait_for(source, 0, milliseconds);
    return source->outcome == IMPORT_DONE;
}

/* Returns 0 or an errno. */
static int connect_to(struct import_source *source, const struct address *address)
{
    if (source->socket >= 0)
        close(source->socket);
    source->socket =
        socket(address->storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (source->socket < 0)
        return errno;
    if (connect(source->socket, (const struct sockaddr *)&address->storage, address->length) < 0 &&
        errno != EINPROGRESS)
        return errno;
    if (wait_for(source, POLLOUT, SILENCE_LIMIT_SECONDS * 1000) == 0)
        return ETIMEDOUT;
    int error = 0;
    socklen_t length = sizeof error;
    return getsockopt(source->socket, SOL_SOCKET, SO_ERROR, &error, &length) < 0 ? errno : error;
}

bool import_source_open(struct import_source *source, const struct endpoint *endpoint,
                        int stop_descriptor)
{
    *source = (struct import_source){.socket = -1, .stop_descriptor = stop_descriptor};
    const char *host = endpoint->host[0] == '\0' ? "localhost" : endpoint->host;
    uint16_t port = endpoint->port == 0 ? MEMCACHED_PORT : endpoint->port;
    (void)snprintf(source->name, sizeof source->name, strchr(host, ':') ? "[%s]:%u" : "%s:%u", host,
                   port);

    struct address addresses[ADDRESS_LIMIT];
    const char *cause = NULL;
    size_t count = endpoint_resolve(host, port, addresses, ADDRESS_LIMIT, &cause);
    for (size_t i = 0; i < count; i++) {
        int error = connect_to(source, &addresses[i]);
        if (source->outcome != IMPORT_DONE)
            return false;
        if (error == 0)
            return true;
        cause = strerror(error);
    }
    return import_source_fail(source, "%s", cause);
}

void import_source_close(struct import_source *source)
{
    if (source->socket >= 0)
        close(source->socket);
    buffer_free(&source->input);
    buffer_free(&source->output);
}

void import_source_send(struct import_source *source, const char *text)
{
    buffer_append(&source->output, text, strlen(text));
}

static void write_some(struct import_source *source)
{
    struct buffer *output = &source->output;
    ssize_t sent = send(source->socket, buffer_front(output), buffer_length(output), MSG_NOSIGNAL);
    /* The next read reports a failure, after whatever the source said before it hung up. */
    if (sent > 0)
        buffer_consume(output, (size_t)sent);
}

static void read_some(struct import_source *source)
{
    ssize_t length = recv(source->socket, buffer_reserve(&source->input, READ_SIZE), READ_SIZE, 0);
    if (length > 0)
        buffer_commit(&source->input, (size_t)length);
    else if (length == 0 || errno == ECONNRESET)
        import_source_fail(source, "it closed the connection (it stopped, or wants TLS or SASL)");
    else if (errno != EAGAIN && errno != EINTR)
        import_source_fail(source, "%s", strerror(errno));
}

static bool fill(struct import_source *source, size_t length)
{
    while (source->outcome == IMPORT_DONE && buffer_length(&source->input) < length) {
        short events = buffer_length(&source->output) > 0 ? POLLIN | POLLOUT : POLLIN;
        int ready = wait_for(source, events, SILENCE_LIMIT_SECONDS * 1000);
        if (ready == 0 && source->outcome == IMPORT_DONE)
            return import_source_fail(source, "no answer for %d seconds", SILENCE_LIMIT_SECONDS);
        if (ready & POLLOUT)
            write_some(source);
        if (ready & ~POLLOUT)
            read_some(source);
    }
    return source->outcome == IMPORT_DONE;
}

char *import_source_line(struct import_source *source)
{
    size_t searched = 0;
    while (searched < LINE_LIMIT) {
        if (!fill(source, searched + 1))
            return NULL;
        char *line = buffer_front(&source->input);
        searched = SMALLER(buffer_length(&source->input), LINE_LIMIT);
        char *end = memchr(line, '\n', searched);
        if (end != NULL) {
            buffer_consume(&source->input, (size_t)(end - line) + 1);
            end[end > line && end[-1] == '\r' ? -1 : 0] = '\0';
            return line;
        }
    }
    import_source_fail(source, "it sent a line of more than %d bytes", LINE_LIMIT);
    return NULL;
}

const char *import_source_bytes(struct import_source *source, size_t length)
{
    if (!fill(source, length))
        return NULL;
    const char *bytes = buffer_front(&source->input);
    buffer_consume(&source->input, length);
    return bytes;
}

bool import_source_skip(struct import_source *source, uint64_t length)
{
    while (length > 0) {
        size_t part = SMALLER(length, READ_SIZE);
        if (import_source_bytes(source, part) == NULL)
            return false;
        length -= part;
    }
    return true;
}
