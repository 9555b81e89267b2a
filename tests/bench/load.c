/* The load generator. Without arguments it lists them. */
#include "lag.h"
#include "traffic.h"

static volatile sig_atomic_t stop;

static void ask_to_stop(int signal_number)
{
    stop = signal_number;
}

int main(int count, char **arguments)
{
    struct plan plan = plan_parse(count, arguments);
    (void)signal(SIGTERM, ask_to_stop);
    if (plan.slave_port != 0)
        lag_run(&plan, &stop);
    else
        traffic_run(&plan, &stop);
    return 0;
}
