#include "options/draft.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"

struct owned_text {
    struct owned_text *next;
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

char *draft_keep(struct option_draft *draft, const char *text, size_t length)
{
    struct owned_text *owned = memory_allocate(sizeof *owned + length + 1);
    owned->next = draft->result.texts;
    owned->length = length;
    draft->result.texts = owned;
    return memcpy(owned->bytes, text, length);
}

bool draft_set(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    if (value == NULL)
        return entry->set(draft, entry, NULL);
    /* Helm charts pass "-m 64" as one word. */
    size_t length = strlen(value);
    value = text_trim(value, &length);
    return entry->set(draft, entry, draft_keep(draft, value, length));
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
