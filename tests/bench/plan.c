#include "plan.h"

#include <err.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"
#include "item.h"
#include "system.h"

#define KEY_LIMIT 1000000000

struct setting {
    const char *name;
    size_t offset;
    uint32_t preset;
    uint32_t least;
    uint32_t most;
    const char *const *words; /* if set, the names of the numbers up to `most` */
    const char *help;
};

static const char *const protocols[] = {"text", "binary", "meta", "resp"};
static const char *const patterns[] = {"uniform", "sequential", "zipf", "scans", "moving"};
static const char *const sizes[] = {"fixed", "equal_bytes", "equal_items"};

#define FIELD(name) #name, offsetof(struct plan, name)
#define ONE_OF(words) 0, 0, COUNT_OF(words) - 1, words

static const struct setting settings[] = {
    {FIELD(port), 0, 1, UINT16_MAX, NULL, "of the server, on 127.0.0.1"},
    {FIELD(slave_port), 0, 1, UINT16_MAX, NULL, "measure the lag to this port; send no load"},
    {FIELD(protocol), ONE_OF(protocols), "what to speak"},
    {FIELD(connections), 32, 1, 1000, NULL, "each has one batch in flight"},
    {FIELD(depth), 1, 1, 1000, NULL, "requests in a batch"},
    {FIELD(multi_get), 0, 0, 1, NULL, "1: a batch is one text get of all its keys"},
    {FIELD(sets), 10, 0, 100, NULL, "per cent of the requests"},
    {FIELD(keys), 1000000, 1, KEY_LIMIT, NULL, "how many"},
    {FIELD(first_key), 0, 0, KEY_LIMIT, NULL, "the number of the first"},
    {FIELD(pattern), ONE_OF(patterns), "how keys are chosen"},
    {FIELD(period), 500000, 5, UINT32_MAX, NULL, "requests between scans or moves"},
    {FIELD(value_size), 100, ITEM_STAMP_LENGTH, ITEM_VALUE_LIMIT, NULL, "bytes, if fixed"},
    {FIELD(sizes), ONE_OF(sizes), "of the values"},
    {FIELD(ttl), 0, 0, 2592000, NULL, "seconds, for every set"},
    {FIELD(may_refuse), 0, 0, 1, NULL, "1: a set that finds no memory is no error"},
    {FIELD(look_aside), 0, 0, 1, NULL, "1: a miss is no error, and a set follows it"},
    {FIELD(canned), 0, 0, 1, NULL, "1: expect the floor's reply to every get"},
    {FIELD(milliseconds), 0, 0, UINT32_MAX, NULL, "stop after this long; 0 waits for SIGTERM"},
    {FIELD(requests), 0, 0, UINT32_MAX, NULL, "stop after this many; 0 is no limit"},
    {FIELD(warm_up), 0, 0, UINT32_MAX, NULL, "gets that count as neither hit nor miss"},
    {FIELD(rest_us), 0, 0, 1000000, NULL, "sleep after each batch"},
    {FIELD(rate), 0, 0, UINT32_MAX, NULL, "batches a second, at random times; 0 is no limit"},
    {FIELD(seed), 1, 0, UINT32_MAX, NULL, "of the random choices"},
};

static _Noreturn void explain(void)
{
    (void)fputs("usage: load port=PORT [NAME=VALUE]...\n", stderr);
    for (const struct setting *setting = settings; setting < settings + COUNT_OF(settings);
         setting++) {
        (void)fprintf(stderr, "  %-13s %s", setting->name, setting->help);
        for (uint32_t i = 0; setting->words != NULL && i <= setting->most; i++)
            (void)fprintf(stderr, "%s %s", i == 0 ? ":" : ",", setting->words[i]);
        (void)fputc('\n', stderr);
    }
    (void)fputs("  trace         a file of 32-bit keys in this machine's byte order, to replay\n",
                stderr);
    exit(2);
}

static uint32_t *field_of(struct plan *plan, const struct setting *setting)
{
    return (uint32_t *)((char *)plan + setting->offset);
}

static uint32_t parse_value(const struct setting *setting, const char *text)
{
    if (setting->words == NULL)
        return parse_number(setting->name, text, setting->least, setting->most);
    for (uint32_t i = 0; i <= setting->most; i++)
        if (strcmp(text, setting->words[i]) == 0)
            return i;
    warnx("%s cannot be '%s'", setting->name, text);
    explain();
}

static void parse_argument(struct plan *plan, const char *argument)
{
    if (strncmp(argument, "trace=", strlen("trace=")) == 0) {
        plan->trace = argument + strlen("trace=");
        return;
    }
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        size_t length = strlen(settings[i].name);
        if (strncmp(argument, settings[i].name, length) == 0 && argument[length] == '=') {
            *field_of(plan, &settings[i]) = parse_value(&settings[i], argument + length + 1);
            return;
        }
    }
    warnx("unknown argument '%s'", argument);
    explain();
}

struct plan plan_parse(int count, char **arguments)
{
    struct plan plan = {0};
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        *field_of(&plan, &settings[i]) = settings[i].preset;
    for (int i = 1; i < count; i++)
        parse_argument(&plan, arguments[i]);
    if (plan.port == 0)
        explain();
    if (plan.multi_get && (plan.protocol != PROTOCOL_TEXT || plan.sets > 0 || plan.look_aside))
        errx(2, "multi_get needs protocol=text, sets=0 and look_aside=0");
    if (plan.look_aside && plan.protocol != PROTOCOL_TEXT && plan.protocol != PROTOCOL_META)
        errx(2, "look_aside needs protocol=text or protocol=meta");
    if (plan.ttl > 0 && plan.protocol != PROTOCOL_TEXT)
        errx(2, "ttl needs protocol=text");
    return plan;
}
