#include "options/config_line.h"

#include <stdbool.h>
#include <string.h>

#include "base/memory.h"

/* The last three come unseen with text that was pasted from a page or joined from several files: a
 * no-break space, a zero-width space and a byte-order mark. */
static const char *const blanks[] = {" ",        "\t",           "\f",          "\v",
                                     "\xc2\xa0", "\xe2\x80\x8b", "\xef\xbb\xbf"};

static char *skip_blanks(char *text)
{
    size_t index = 0;
    while (index < COUNT_OF(blanks)) {
        size_t length = strlen(blanks[index]);
        if (strncmp(text, blanks[index++], length) == 0) {
            text += length;
            index = 0;
        }
    }
    return text;
}

static bool joins(char character)
{
    return character == ',' || character == '=';
}

static bool ends_line(char character)
{
    return character == '\0' || character == '#';
}

/* Removes the quotes and joining blanks from one word, in place, and ends it with a NUL. Returns
 * the start of the next word, or NULL if a quote is not closed. */
static char *take_word(char *from)
{
    char *to = from;
    bool joined = false;
    while (*from != '\0') {
        char *next = skip_blanks(from);
        if (next != from) {
            from = next;
            if (ends_line(*next) || *next == '-' || !(joined || joins(*next)))
                break;
        } else if (*from == '"' || *from == '\'') {
            char *closing = strchr(from + 1, *from);
            if (closing == NULL)
                return NULL;
            size_t length = (size_t)(closing - from - 1);
            memmove(to, from + 1, length);
            to += length;
            from = closing + 1;
            joined = false;
        } else {
            joined = joins(*from);
            *to++ = *from++;
        }
    }
    *to = '\0';
    return from;
}

const char *config_line_split(char *text, size_t length, struct config_line *line)
{
    line->count = 0;
    if (strlen(text) != length)
        return "it has a NUL byte: save the file as UTF-8 text";
    text = skip_blanks(text);
    while (!ends_line(*text)) {
        if (line->count == CONFIG_LINE_WORDS)
            return "it has more than 64 words";
        line->words[line->count++] = text;
        text = take_word(text);
        if (text == NULL)
            return "a quote is not closed";
    }
    return NULL;
}
