/* Usage: run         plays $SIMULATION_SEEDS seeds, from $SIMULATION_FIRST_SEED
 *        run SEED    plays one, and tells what happens
 * Each seed is played in every scenario, or only in $SIMULATION_SCENARIO. */
#include <inttypes.h>
#include <malloc.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "world.h"

#define DEFAULT_SEEDS 1000
/* A run this long takes every path many times. */
#define THOROUGH_SEEDS 1000
#define SECONDS_PER_SEED_MAX 120
#define HEAP_BLOCK_MAX (16 << 20)
#define HEAP_KEPT (64 << 20)

static const char *const scenario_names[SCENARIO_COUNT] = {"model", "witness", "restarts"};

static void print_line(const struct node *node, const char *format, va_list arguments)
{
    (void)fprintf(stderr, "%7" PRIu64 " %-3s ", node->world->now_ms, node->name);
    (void)vfprintf(stderr, format, arguments);
    (void)fputc('\n', stderr);
}

void trace_line(const struct node *node, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(node, format, arguments);
    va_end(arguments);
}

void fail(const struct node *node, const char *check, const char *format, ...)
{
    va_list arguments;
    (void)fprintf(stderr, "FAILED \"%s\" in scenario %s: ", check,
                  scenario_names[node->world->plan.scenario]);
    va_start(arguments, format);
    print_line(node, format, arguments);
    va_end(arguments);
    _exit(EXIT_FAILURE);
}

static uint64_t number_or(const char *text, uint64_t fallback)
{
    char *end;
    if (text == NULL)
        return fallback;
    uint64_t number = strtoull(text, &end, 10);
    if (*text < '1' || *text > '9' || *end != '\0') {
        (void)fprintf(stderr, "simulation: '%s' is not a positive number\n", text);
        exit(2);
    }
    return number;
}

/* SCENARIO_COUNT for all. */
static enum scenario chosen_scenario(void)
{
    const char *name = getenv("SIMULATION_SCENARIO");
    enum scenario scenario = name == NULL ? SCENARIO_COUNT : SCENARIO_MODEL;

    while (scenario < SCENARIO_COUNT && strcmp(name, scenario_names[scenario]) != 0)
        scenario++;
    if (name != NULL && scenario == SCENARIO_COUNT) {
        (void)fprintf(stderr, "simulation: '%s' is not model, witness or restarts\n", name);
        exit(2);
    }
    return scenario;
}

static bool report_path(const char *name, uint64_t count, bool required)
{
    printf("%12" PRIu64 " %s%s\n", count, name, required && count == 0 ? ": NEVER TAKEN" : "");
    return count > 0 || !required;
}

static int play(uint64_t *seed, uint64_t count, bool traced)
{
    struct paths paths = {0};
    enum scenario chosen = chosen_scenario();
    bool takes_all = count >= THOROUGH_SEEDS && chosen == SCENARIO_COUNT;
    bool thorough = true;

#ifdef __GLIBC__
    /* Memory stays in the heap between seeds: page faults would be most of their cost. */
    mallopt(M_MMAP_THRESHOLD, HEAP_BLOCK_MAX);
    mallopt(M_TRIM_THRESHOLD, HEAP_KEPT);
#endif
    log_set_verbosity(traced ? LOG_EVENTS : LOG_SILENT);
    for (uint64_t end = *seed + count; *seed < end; ++*seed) {
        alarm(SECONDS_PER_SEED_MAX);
        for (enum scenario scenario = SCENARIO_MODEL; scenario < SCENARIO_COUNT; scenario++) {
            if (chosen == SCENARIO_COUNT || chosen == scenario)
                scenario_run(scenario, *seed, traced, &paths);
        }
    }
    *seed = 0;
#define REPORT_PATH(name) thorough &= report_path(#name, paths.name, takes_all);
    PATHS(REPORT_PATH)
    printf("simulation: %" PRIu64 " seeds passed\n", count);
    return thorough ? EXIT_SUCCESS : EXIT_FAILURE;
}

int main(int count, char **arguments)
{
    if (count > 1)
        return play(&(uint64_t){number_or(arguments[1], 1)}, 1, true);

    /* A child plays, so that the seed is known after a crash or a hang too. */
    uint64_t seeds = number_or(getenv("SIMULATION_SEEDS"), DEFAULT_SEEDS);
    uint64_t *seed =
        mmap(NULL, sizeof *seed, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    int status = 0;
    pid_t child = -1;

    if (seed != MAP_FAILED) {
        *seed = number_or(getenv("SIMULATION_FIRST_SEED"), 1);
        child = fork();
    }
    if (child == 0)
        return play(seed, seeds, false);
    if (child < 0 || waitpid(child, &status, 0) != child) {
        perror("simulation");
        return EXIT_FAILURE;
    }
    if (WIFSIGNALED(status))
        (void)fprintf(stderr, "FAILED: %s\n", strsignal(WTERMSIG(status)));
    if (*seed != 0)
        (void)fprintf(stderr, "To see what happened: %s %" PRIu64 "\n", arguments[0], *seed);
    return status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
