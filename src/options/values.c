#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "base/text_file.h"
#include "options/draft.h"

#define MEGABYTE (1024ULL * 1024)
#define MEMCACHED_PORT 11211
#define GROWTH_FACTOR_MAX 1000
#define SIZE_TEXT_SIZE 24

static const char size_suffixes[] = "kmgt";

static void *field_of(struct option_draft *draft, const struct option_entry *entry)
{
    return (char *)draft + entry->field;
}

/* Returns what follows the digits, or NULL when there are none or too many. */
static const char *read_digits(const char *text, int base, uint64_t *number)
{
    text += *text == '+';
    if (!isdigit((unsigned char)*text))
        return NULL;
    char *end;
    errno = 0;
    *number = strtoull(text, &end, base);
    return errno == 0 ? end : NULL;
}

static bool read_in_range(const struct option_entry *entry, const char *text, int base,
                          uint32_t *field)
{
    uint64_t number;
    const char *end = read_digits(text, base, &number);
    if (end == NULL || *end != '\0' || number < entry->minimum || number > entry->maximum)
        return false;
    *field = (uint32_t)number;
    return true;
}

/* Digits and a point only: strtod alone would take nan, inf and hexadecimal. */
static bool read_decimal(const char *text, double *number, const char **rest)
{
    char *end;
    *number = strtod(text, &end);
    *rest = end;
    return end != text && end == text + strspn(text, "0123456789.");
}

static int find_word(const char *word, const char *const words[], size_t count)
{
    for (size_t index = 0; index < count; index++) {
        if (strcasecmp(word, words[index]) == 0)
            return (int)index;
    }
    return -1;
}

/* The number of bytes in a unit such as "k" or "MiB", or 0 if the text is not a unit. */
static uint64_t read_unit(const char *text, uint64_t plain_unit)
{
    static const char *const endings[] = {"", "b", "i", "ib"};
    if (*text == '\0')
        return plain_unit;
    const char *suffix = strchr(size_suffixes, tolower((unsigned char)*text));
    if (suffix == NULL || find_word(text + 1, endings, COUNT_OF(endings)) < 0)
        return 0;
    return 1024ULL << (10 * (suffix - size_suffixes));
}

static const char *format_size(uint64_t bytes, char text[SIZE_TEXT_SIZE])
{
    const char *suffix = size_suffixes;
    for (bytes /= 1024; bytes > 1024 && suffix[1] != '\0'; bytes /= 1024)
        suffix++;
    (void)snprintf(text, SIZE_TEXT_SIZE, "%" PRIu64 "%c", bytes, *suffix);
    return text;
}

static bool read_size(struct option_draft *draft, const struct option_entry *entry,
                      const char *text, uint64_t plain_unit, uint64_t *bytes)
{
    uint64_t number;
    const char *end = read_digits(text, 10, &number);
    uint64_t unit = end == NULL ? 0 : read_unit(end, plain_unit);
    if (unit != 0 && number <= entry->maximum / unit && number * unit >= entry->minimum) {
        *bytes = number * unit;
        return true;
    }
    char low[SIZE_TEXT_SIZE];
    char high[SIZE_TEXT_SIZE];
    return draft_fail(draft, "expected a whole number of %s, or of k, m or g, from %s to %s",
                      plain_unit == 1 ? "bytes" : "megabytes", format_size(entry->minimum, low),
                      format_size(entry->maximum, high));
}

/* Catches a value that was left out, in which case getopt passes the next flag as the value. */
static bool check_present(struct option_draft *draft, const char *value)
{
    return (*value != '\0' && *value != '-') || draft_fail(draft, "the value is missing");
}

static bool read_endpoint(struct option_draft *draft, const char *text, struct endpoint *endpoint)
{
    if (!check_present(draft, text))
        return false;
    const char *error = endpoint_parse(text, endpoint);
    if (error != NULL)
        return draft_fail(draft, "%s", error);
    if (strcmp(endpoint->host, "*") == 0)
        endpoint->host[0] = '\0';
    return true;
}

static bool read_remote(struct option_draft *draft, const char *text, struct endpoint *endpoint)
{
    return read_endpoint(draft, text, endpoint) &&
           (endpoint->host[0] != '\0' || draft_fail(draft, "the host is missing"));
}

/* Advances `*list` and returns a trimmed copy of its next element that is not empty, or NULL. */
static char *next_element(struct option_draft *draft, const char **list, const char *separators)
{
    while (**list != '\0') {
        size_t length = strcspn(*list, separators);
        const char *element = *list;
        *list += length + (element[length] != '\0');
        element = text_trim(element, &length);
        if (length > 0)
            return draft_keep(draft, element, length);
    }
    return NULL;
}

bool set_switch(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)value;
    *(bool *)field_of(draft, entry) = true;
    return true;
}

bool set_text(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    *(const char **)field_of(draft, entry) = value;
    return check_present(draft, value);
}

bool set_number(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    return read_in_range(entry, value, 10, field_of(draft, entry)) ||
           draft_fail(draft, "expected a whole number from %" PRIu64 " to %" PRIu64, entry->minimum,
                      entry->maximum);
}

bool set_octal(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    return read_in_range(entry, value, 8, field_of(draft, entry)) ||
           draft_fail(draft, "expected an octal number up to %" PRIo64, entry->maximum);
}

bool set_size(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    return read_size(draft, entry, value, 1, field_of(draft, entry));
}

bool set_seconds(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    double seconds;
    const char *unit;
    double low = (double)entry->minimum / 1000;
    double high = (double)entry->maximum / 1000;
    if (!read_decimal(value, &seconds, &unit) || (*unit != '\0' && strcmp(unit, "s") != 0) ||
        seconds < low || seconds > high)
        return draft_fail(draft, "expected seconds from %g to %g", low, high);
    *(uint32_t *)field_of(draft, entry) = (uint32_t)(seconds * 1000 + 0.5);
    return true;
}

/* Reads the prefixes that memcached allows before an address, in any order. Returns the address, or
 * NULL after an error. */
static const char *read_prefixes(struct option_draft *draft, const char *text,
                                 struct listed_address *address)
{
    static const char *const protocols[] = {
        [BINDING_AUTO] = "negotiating", [BINDING_ASCII] = "ascii", [BINDING_BINARY] = "binary"};

    for (;;) {
        const char *closing = strstr(text, "]:");
        if (starts_with(text, "notls:") || starts_with(text, "mtls:")) {
            *(*text == 'n' ? &address->without_tls : &address->mutual_tls) = true;
            text = strchr(text, ':') + 1;
        } else if (starts_with(text, "tag[") && closing != NULL) {
            /* Only memcached's proxy reads a tag. */
            text = closing + 2;
        } else if (starts_with(text, "proto[") && closing != NULL) {
            text += strlen("proto[");
            int found = find_word(draft_keep(draft, text, (size_t)(closing - text)), protocols,
                                  COUNT_OF(protocols));
            if (found < 0) {
                draft_fail(draft, "expected proto[ascii], proto[binary] or proto[negotiating]");
                return NULL;
            }
            address->protocol = (enum binding_protocol)found;
            address->has_protocol = true;
            text = closing + 2;
        } else {
            return text;
        }
    }
}

static bool add_address(struct option_draft *draft, struct address_list *list, const char *text)
{
    if (list->count == COUNT_OF(list->addresses))
        return draft_fail(draft, "more than %zu addresses", COUNT_OF(list->addresses));
    size_t size = (list->text == NULL ? 0 : strlen(list->text) + 1) + strlen(text) + 1;
    char *joined = memory_allocate(size);
    (void)snprintf(joined, size, "%s%s%s", list->text == NULL ? "" : list->text,
                   list->text == NULL ? "" : ",", text);
    list->text = draft_keep(draft, joined, size - 1);
    free(joined);

    struct listed_address *address = &list->addresses[list->count++];
    const char *rest = read_prefixes(draft, text, address);
    if (rest != NULL && rest != text && list != &draft->listen)
        return draft_fail(draft, "only -l takes %.*s", (int)(rest - text), text);
    return rest != NULL && read_endpoint(draft, rest, &address->endpoint);
}

bool set_addresses(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    struct address_list *list = field_of(draft, entry);
    if (list->inherited)
        *list = (struct address_list){0};
    size_t before = list->count;
    for (const char *text; (text = next_element(draft, &value, ",;")) != NULL;) {
        if (!add_address(draft, list, text))
            return false;
    }
    if (list->count > before)
        draft_record(draft, entry, list->text);
    /* An empty variable in a script must not open every address. */
    return list->count > before || draft_fail(draft, "the value is missing");
}

bool set_endpoint(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    struct endpoint *endpoint = field_of(draft, entry);
    return read_endpoint(draft, value, endpoint) &&
           (endpoint->port != 0 || draft_fail(draft, "expected ADDRESS:PORT or :PORT"));
}

bool set_outcome(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)value;
    draft->outcome = (enum options_outcome)entry->minimum;
    return true;
}

bool set_tcp_port(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    draft->given.tcp_port = true;
    return set_number(draft, entry, value);
}

bool set_memory_limit(struct option_draft *draft, const struct option_entry *entry,
                      const char *value)
{
    return read_size(draft, entry, value, MEGABYTE, field_of(draft, entry));
}

bool set_item_size(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    uint64_t bytes = 0;
    bool valid = read_size(draft, entry, value, 1, &bytes);
    draft->result.store.item_size_max = (uint32_t)bytes;
    return valid;
}

bool set_growth_factor(struct option_draft *draft, const struct option_entry *entry,
                       const char *value)
{
    (void)entry;
    double *factor = &draft->result.store.growth_factor;
    const char *rest;
    return (read_decimal(value, factor, &rest) && *rest == '\0' && *factor > 1 &&
            *factor <= GROWTH_FACTOR_MAX) ||
           draft_fail(draft, "expected a number above 1, up to %d", GROWTH_FACTOR_MAX);
}

bool set_protocol(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)entry;
    static const char *const names[] = {
        [BINDING_AUTO] = "auto", [BINDING_ASCII] = "ascii", [BINDING_BINARY] = "binary"};
    int found = find_word(value, names, COUNT_OF(names));
    if (found < 0)
        return draft_fail(draft, "expected ascii, binary or auto");
    draft->result.server.protocol = (enum binding_protocol)found;
    return true;
}

bool set_delimiter(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)entry;
    draft->result.server.prefix_delimiter = *value;
    draft->result.server.detail_enabled = true;
    return strlen(value) == 1 || draft_fail(draft, "expected one character");
}

bool set_verbosity(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)entry;
    (void)value;
    draft->result.verbosity = draft->verbosity_inherited ? 1 : draft->result.verbosity + 1;
    draft->verbosity_inherited = false;
    return true;
}

bool set_peer(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    return read_remote(draft, value, field_of(draft, entry));
}

bool set_witness(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    struct endpoint *witness = field_of(draft, entry);
    return read_remote(draft, value, witness) &&
           (witness->port != 0 || draft_fail(draft, "expected HOST:PORT"));
}

bool set_peer_ports(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)entry;
    uint64_t listen = 0;
    const char *end = read_digits(value, 10, &listen);
    uint64_t connect = listen;
    if (end != NULL && *end == ':') {
        end = read_digits(end + 1, 10, &connect);
        end = connect == 0 ? NULL : end;
    }
    if (end == NULL || *end != '\0' || listen > UINT16_MAX || connect > UINT16_MAX)
        return draft_fail(draft, "expected the replication port, LISTEN:CONNECT or 0 "
                                 "(memcached's -X is --disable-dumping here)");
    draft->peer_listen_port = (uint16_t)listen;
    draft->peer_connect_port = (uint16_t)connect;
    draft->given.peer_ports = true;
    return true;
}

bool set_log_bytes(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    draft->given.log_bytes = true;
    return set_size(draft, entry, value);
}

bool set_import(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    struct endpoint *source = field_of(draft, entry);
    if (!read_remote(draft, value, source))
        return false;
    if (source->port == 0)
        source->port = MEMCACHED_PORT;
    return true;
}

static bool set_one_extended(struct option_draft *draft, char *text)
{
    char *value = text;
    const char *name = strsep(&value, "=");
    for (size_t index = 0; index < extended_table.count; index++) {
        const struct option_entry *entry = &extended_table.entries[index];
        if (entry->name == NULL || strcmp(name, entry->name) != 0)
            continue;
        if (entry->value_name != NULL && (value == NULL || *value == '\0'))
            return draft_fail(draft, "%s needs a value", name);
        if (entry->set == set_switch && value != NULL)
            return draft_fail(draft, "%s takes no value", name);
        return draft_set(draft, entry, value);
    }
    return draft_fail(draft, "unknown extended option");
}

bool set_extended(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)entry;
    /* An error should name the one element at fault, so each in turn replaces the list in the text
     * that precedes the error. */
    size_t location_length = draft->value_position;
    for (char *text; (text = next_element(draft, &value, ",")) != NULL;) {
        (void)snprintf(draft->location + location_length, sizeof draft->location - location_length,
                       " %s", text);
        if (!set_one_extended(draft, text))
            return false;
    }
    return true;
}

bool set_key_format(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)entry;
    static const char *const formats[] = {"PEM", "DER", "1", "2"};
    int found = find_word(value, formats, COUNT_OF(formats));
    draft->result.server.tls.key_is_der = found % 2 == 1;
    return found >= 0 || draft_fail(draft, "expected PEM or DER");
}

bool set_tls_version(struct option_draft *draft, const struct option_entry *entry,
                     const char *value)
{
    (void)entry;
    static const char *const versions[] = {"tlsv1.0", "tlsv1.1", "tlsv1.2", "tlsv1.3",
                                           "0",       "1",       "2",       "3"};
    int found = find_word(value, versions, COUNT_OF(versions));
    if (found < 0)
        return draft_fail(draft, "expected tlsv1.0 to tlsv1.3, or 0 to 3");
    draft->result.server.tls.min_version = (uint32_t)found % 4;
    return true;
}

bool set_ignored(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    return entry->value_name == NULL || *value != '\0' || draft_fail(draft, "the value is missing");
}

bool set_refused(struct option_draft *draft, const struct option_entry *entry, const char *value)
{
    (void)value;
    return draft_fail(draft, "%s is not supported", entry->help);
}
