#include "options/draft.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"

struct owned_text {
    struct owned_text *next;
    const struct option_entry *entry; /* whose value it is, or NULL */
    size_t length;
    char bytes[];
};

bool draft_fail(struct option_draft *draft, const char *format, ...)
{
    char message[OPTIONS_ERROR_SIZE];
    size_t used = (size_t)snprintf(message, sizeof message, "%s%s", draft->location,
                                   draft->location[0] == '\0' ? "" : ": ");
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message + used, sizeof message - used, format, arguments);
    va_end(arguments);
    log_escape(draft->result.error, sizeof draft->result.error, message, strlen(message));
    return false;
}

static char *keep(struct options *options, const struct option_entry *entry, const char *text,
                  size_t length)
{
    struct owned_text *owned = memory_allocate(sizeof *owned + length + 1);
    *owned = (struct owned_text){options->texts, entry, length};
    options->texts = owned;
    return memcpy(owned->bytes, text, length);
}

char *draft_keep(struct option_draft *draft, const char *text, size_t length)
{
    return keep(&draft->result, NULL, text, length);
}

void draft_record(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    keep(&draft->result, entry, value, strlen(value));
}

const char *draft_recorded(const struct options *options, const struct option_entry *entry)
{
    const struct owned_text *owned = options->texts;
    while (owned != NULL && owned->entry != entry)
        owned = owned->next;
    return owned == NULL ? NULL : owned->bytes;
}

bool draft_set(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    if (value == NULL) {
        draft_record(draft, entry, "");
        return entry->set(draft, entry, NULL);
    }
    /* Helm charts pass "-m 64" as one word. */
    size_t length = strlen(value);
    value = text_trim(value, &length);
    return entry->set(draft, entry, keep(&draft->result, entry, value, length));
}

const char *options_keep(struct options *options, const char *text)
{
    for (struct owned_text *owned = options->texts; text != NULL && owned != NULL;
         owned = owned->next) {
        if (strcmp(owned->bytes, text) == 0)
            return owned->bytes;
    }
    return text == NULL ? NULL : keep(options, NULL, text, strlen(text));
}

void options_free(struct options *options)
{
    while (options->texts != NULL) {
        struct owned_text *owned = options->texts;
        options->texts = owned->next;
        explicit_bzero(owned->bytes, owned->length);
        free(owned);
    }
}
