#include "stats/status_page.h"

#include <event2/buffer.h>

#include "stats/groups.h"

void status_page_write_stats(struct evbuffer *body, struct stats *stats, struct events *events)
{
    static const struct protocol_options options = {.dialect = DIALECT_TEXT};
    char line[] = "stats\r\n";
    char *cursor = line;
    struct parser parser;
    struct request request;
    struct spool output = {0};
    struct report report = {.stats = stats, .request = &request, .output = &output};

    /* A report takes its form from a request, which only a parser can make. */
    parser_init(&parser, &options);
    parser_next(&parser, &cursor, line + strlen(line), &request);
    parser_free(&parser);

    reply_stat_number(&request, "tcpport", stats->settings->tcp_port, &output);
    events_report(events, &report);
    stats_general(&report);
    stats_replication(&report);
    evbuffer_add(body, buffer_front(&output.bytes), buffer_length(&output.bytes));
    spool_free(&output);
}
