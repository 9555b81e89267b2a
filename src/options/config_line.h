/* One line of a configuration file, split into the words of a command line. Any thread. */
#ifndef OPTIONS_CONFIG_LINE_H
#define OPTIONS_CONFIG_LINE_H

#include <stddef.h>

#define CONFIG_LINE_WORDS 64

struct config_line {
    char *words[CONFIG_LINE_WORDS];
    int count;
};

/* Works in place, on a text that a NUL follows. Quotes group, a # that begins a word begins a
 * comment, and blanks around a comma or an equals sign do not split. Returns NULL, or what is
 * wrong. */
const char *config_line_split(char *text, size_t length, struct config_line *line);

#endif
