/* A get, gets, gat or gats whose line is longer than LINE_MAX_LENGTH. Its keys become requests as
 * they arrive, so the line is never held. An error in it therefore comes after the values of the
 * keys before, in the place of END. */
#include "base/memory.h"
#include "protocol/parser.h"

/* A key, its CR and its LF. */
#define KEY_ROOM (KEY_MAX_LENGTH + 2)

static bool end_line(struct parser *parser, struct request *request, enum fixed ending)
{
    request->last = true;
    return ending == FIXED_LINE_TOO_LONG ? answer_and_close(parser, request, ending)
                                         : answer(request, ending);
}

/* Moves *cursor past what it has read, and no further than `stop`. */
static bool next_request(struct parser *parser, char **cursor, char *stop, struct request *request)
{
    while (parser->wide_get_ending == FIXED_NONE) {
        while (*cursor < stop && **cursor == ' ')
            ++*cursor;
        char *key = *cursor;
        char *end = find_word_end(key, key + SMALLER(stop - key, KEY_ROOM));
        if (end == stop && end - key < KEY_ROOM)
            return false;

        bool is_last = end - key < KEY_ROOM && *end == '\n';
        size_t length = (size_t)(end - key) - (is_last && end > key && end[-1] == '\r');
        if (length == 0 || length > KEY_MAX_LENGTH) {
            parser->wide_get_ending = length == 0 ? FIXED_END : FIXED_BAD_FORMAT;
            break;
        }
        fill_get(request, parser->get_style, parser->get_touches, parser->get_expiry);
        request->last = is_last;
        *cursor = end + is_last;
        return take_key(request, (struct word){key, length});
    }
    char *line_end = memchr(*cursor, '\n', (size_t)(stop - *cursor));
    *cursor = line_end == NULL ? stop : line_end + 1;
    return line_end != NULL && end_line(parser, request, parser->wide_get_ending);
}

bool continue_wide_get(struct parser *parser, char **cursor, char *end, struct request *request)
{
    char *start = *cursor;
    size_t room = parser->wide_get_room;
    size_t available = (size_t)(end - start);

    request->style = parser->get_style;
    bool found = next_request(parser, cursor, start + SMALLER(available, room), request);
    if (!found && available >= room)
        found = end_line(parser, request, FIXED_LINE_TOO_LONG);
    /* A key that is not the last leaves the byte after it, so the room does not run out here. */
    parser->wide_get_room = request->last ? 0 : (uint32_t)(room - (size_t)(*cursor - start));
    return found;
}

void start_wide_get(struct parser *parser, const struct line *line, enum style style, bool touches)
{
    const char *first_key = line->words[1 + touches].bytes;
    int64_t expiry = 0;

    parser->wide_get_ending =
        touches && !parse_signed32(line->words[1], &expiry) ? FIXED_BAD_EXPIRY : FIXED_NONE;
    parser->wide_get_room = GET_LINE_MAX_LENGTH - (uint32_t)(first_key - line->start);
    parser->get_style = style;
    parser->get_touches = touches;
    parser->get_expiry = (int32_t)expiry;
    parser->searched = 0;
}
