#include "control/witness_process.h"

#include <signal.h>

#include "stats/metrics.h"

static void serve(const struct options *options, struct process *process, const sigset_t *signals)
{
    int number = 0;

    process_ready(process);
    while (sigwait(signals, &number) == 0 && number == SIGHUP) {
        if (options->process.log_file != NULL)
            process_reopen_log(process, options->process.log_file);
    }
    process_stopping(process);
}

bool witness_process_run(const struct options *options, struct process *process)
{
    struct metrics *metrics = NULL;
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGUSR1);
    sigaddset(&signals, SIGHUP);
    (void)signal(SIGUSR2, SIG_IGN); /* meant for a node that waits */
    pthread_sigmask(SIG_BLOCK, &signals, NULL);

    /* First, so that whoever finds the witness's port open finds that of the metrics open too. */
    if (options->metrics.port != 0 && (metrics = metrics_create(&options->metrics)) == NULL)
        return false;
    struct witness *witness = witness_create(&options->witness);
    bool started = witness != NULL && witness_start(witness) &&
                   (metrics == NULL || metrics_start_witness(metrics, witness));
    if (started)
        serve(options, process, &signals);
    metrics_destroy(metrics);
    witness_destroy(witness);
    return started;
}
