#include "process/privileges.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"

struct identity {
    uid_t user;
    gid_t group;
    const char *name; /* NULL for a number with no account, as containers use */
};

static bool find_identity(const char *text, struct identity *identity)
{
    if (text == NULL) {
        log_warning("will not run as root without -u: add -u USER, or -u root to stay root");
        return false;
    }
    char *end;
    unsigned long long number = strtoull(text, &end, 10);
    bool numeric = end != text && *end == '\0' && number < (uid_t)-1;
    const struct passwd *account = getpwnam(text);
    if (account == NULL && numeric)
        account = getpwuid((uid_t)number);
    if (account != NULL)
        *identity = (struct identity){account->pw_uid, account->pw_gid, account->pw_name};
    else if (numeric)
        *identity = (struct identity){(uid_t)number, (gid_t)number, NULL};
    else
        log_warning("-u %s: no such user", text);
    return account != NULL || numeric;
}

static bool is_root(void)
{
    return getuid() == 0 || geteuid() == 0;
}

static bool give_up_root(const char *user)
{
    struct identity identity;
    if (!find_identity(user, &identity))
        return false;
    if (identity.user == 0)
        return true;
    int grouped =
        identity.name == NULL ? setgroups(0, NULL) : initgroups(identity.name, identity.group);
    if (grouped == 0 && setgid(identity.group) == 0 && setuid(identity.user) == 0)
        return true;
    log_warning("-u %s: cannot become that user: %s", user, strerror(errno));
    return false;
}

/* Goes as far towards `wanted` as the system allows, and returns the limit then in force. */
static rlim_t raise_limit(int resource, rlim_t wanted)
{
    struct rlimit limit;
    if (getrlimit(resource, &limit) != 0)
        return 0;
    if (limit.rlim_cur >= wanted)
        return limit.rlim_cur;
    struct rlimit raised = {wanted, limit.rlim_max > wanted ? limit.rlim_max : wanted};
    if (setrlimit(resource, &raised) == 0)
        return wanted;
    raised = (struct rlimit){limit.rlim_max, limit.rlim_max};
    return setrlimit(resource, &raised) == 0 ? raised.rlim_cur : limit.rlim_cur;
}

static bool raise_descriptor_limit(const struct process_settings *settings)
{
    unsigned long long wanted = (rlim_t)settings->connection_limit + settings->descriptors;
    unsigned long long allowed = raise_limit(RLIMIT_NOFILE, wanted);
    if (allowed < wanted)
        log_warning("-c %u needs %llu open files and the limit is %llu: lower -c or raise "
                    "ulimit -n",
                    settings->connection_limit, wanted, allowed);
    /* memcached counts its own descriptors within -c, so what starts there must start here. */
    return allowed >= settings->connection_limit;
}

/* Tests whether the process is exempt from the limit on locked memory. If it is not, every mapping
 * past that limit would fail once future memory is locked. */
static bool can_map_beyond(rlim_t limit)
{
    size_t size = (size_t)limit + 1;
    void *trial = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return trial != MAP_FAILED && munmap(trial, size) == 0;
}

static void lock_memory(rlim_t limit)
{
    /* On fault only: the store reserves far more address space than it uses. */
    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0 &&
        (limit == RLIM_INFINITY || can_map_beyond(limit)))
        return;
    munlockall();
    log_warning("-k: memory is not locked, because that needs ulimit -l unlimited");
}

bool privileges_check(const struct process_settings *settings)
{
    struct identity identity;
    return !is_root() || find_identity(settings->user, &identity);
}

bool privileges_apply(const struct process_settings *settings)
{
    if (!raise_descriptor_limit(settings))
        return false;
    if (settings->core_dumps && raise_limit(RLIMIT_CORE, RLIM_INFINITY) == 0)
        log_warning("-r: there will be no core dumps, because the hard limit of ulimit -c is 0");
    rlim_t lockable = settings->lock_memory ? raise_limit(RLIMIT_MEMLOCK, RLIM_INFINITY) : 0;
    if (is_root() && !give_up_root(settings->user))
        return false;
    /* A change of user turns core dumps off. */
    if (settings->core_dumps)
        prctl(PR_SET_DUMPABLE, 1, 0, 0, 0);
    if (settings->lock_memory)
        lock_memory(lockable);
    return true;
}
