#include "control/check.h"

#include <errno.h>
#include <libgen.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "options/memory_limits.h"
#include "process/privileges.h"
#include "process/state_file.h"
#include "server/auth.h"
#include "server/sasl.h"
#include "server/tls.h"

#define ADDRESSES_PER_HOST 8

/* Whether the file could be written, or else created. `failure` is the start of the message. */
static bool check_writable(const char *path, const char *failure)
{
    struct stat file;
    int error;

    if (path == NULL)
        return true;
    if (stat(path, &file) == 0) {
        error = S_ISDIR(file.st_mode) ? EISDIR : access(path, W_OK) == 0 ? 0 : errno;
    } else if ((error = errno) == ENOENT) {
        char *copy = memory_duplicate(path);
        error = access(dirname(copy), W_OK | X_OK) == 0 ? 0 : errno;
        free(copy);
    }
    if (error != 0)
        log_warning("%s %s: %s", failure, path, strerror(error));
    return error == 0;
}

static bool check_process_files(const struct process_settings *process)
{
    struct stat file;
    bool is_link =
        process->pid_file != NULL && lstat(process->pid_file, &file) == 0 && S_ISLNK(file.st_mode);

    if (is_link)
        log_warning("cannot write the pid file %s: it is a symbolic link", process->pid_file);
    bool sound = !is_link && check_writable(process->log_file, "cannot open the log file") &&
                 check_writable(process->pid_file, "cannot write the pid file");
    return sound || process_files_are_optional(process);
}

static bool check_users(const struct options *options)
{
    struct auth *auth = auth_create(&options->server);
    bool sound = auth != NULL;
    if (sound && options->server.sasl) {
        struct sasl_service *service = sasl_service_create(auth);
        sound = service != NULL;
        if (sound)
            sasl_service_destroy(service);
    }
    auth_destroy(auth);
    return sound;
}

static bool check_certificate(const struct options *options)
{
    struct tls *tls = options->server.tls.enabled ? tls_create(&options->server.tls) : NULL;
    bool sound = tls != NULL || !options->server.tls.enabled;
    tls_destroy(tls);
    return sound;
}

static bool check_unix_socket(const struct options *options)
{
    const char *path = options->server.unix_path;
    struct stat file;

    if (path == NULL || lstat(path, &file) != 0 || S_ISSOCK(file.st_mode))
        return check_writable(path, "cannot listen on");
    log_warning("cannot listen on %s: a file that is not a socket is in the way", path);
    return false;
}

static bool check_state_file(const struct options *options)
{
    return options->state_file == NULL || state_file_check(options->state_file);
}

static bool check_witness_file(const struct options *options)
{
    return options->witness.file == NULL || witness_check_file(options->witness.file);
}

/* Reserves the address space, but takes none of the memory, which a running daemon may have. */
static bool check_memory(const struct options *options)
{
    struct store_options lazy = options->store;
    lazy.preallocate = false;
    lazy.memory_ceiling = memory_limits_ceiling(options);
    if (lazy.memory_ceiling < lazy.memory_limit)
        return false;

    struct store *store = store_create(&lazy, clock_read());
    if (store == NULL) {
        log_warning("cannot reserve the memory that -m asks for: %s", strerror(errno));
        return false;
    }
    store_destroy(store);
    return true;
}

/* A start reads these files before it gives up root, and a reload reads them afterwards. */
static bool warn_of_failing_reload(const struct options *options)
{
    const char *paths[] = {options->config_file, options->secret_file};

    for (size_t index = 0; index < COUNT_OF(paths); index++) {
        if (paths[index] != NULL && access(paths[index], R_OK) != 0)
            log_warning("warning: a reload will fail, because the daemon's user cannot read %s",
                        paths[index]);
    }
    return true;
}

/* What the daemon does as the user of -u. An option that names a file gets a row here. */
static bool (*const checks[])(const struct options *options) = {
    check_users,        check_certificate, check_unix_socket,      check_state_file,
    check_witness_file, check_memory,      warn_of_failing_reload,
};

int check_run(const struct options *options)
{
    const struct process_settings *process = &options->process;

    if (!privileges_check(process) || !check_process_files(process) || !privileges_apply(process))
        return EX_OSERR;
    for (size_t index = 0; index < COUNT_OF(checks); index++) {
        if (!checks[index](options))
            return EXIT_FAILURE;
    }
    return EXIT_SUCCESS;
}

/* Binds port 0, since the old daemon still has the real one. */
static bool check_host(const char *host)
{
    struct address addresses[ADDRESSES_PER_HOST];
    const char *error = NULL;
    size_t count = endpoint_resolve(host, 0, addresses, COUNT_OF(addresses), &error);

    for (size_t index = 0; index < count; index++) {
        int socket = address_bind(&addresses[index], SOCK_STREAM);
        if (socket >= 0)
            return close(socket) == 0;
        error = strerror(errno);
    }
    log_warning("cannot listen on %s: %s", host, error);
    return false;
}

static bool check_hosts(const struct options *options)
{
    bool sound = options->metrics.port == 0 || check_host(options->metrics.host);

    if (sound && options->witness.listen.port != 0)
        sound = check_host(options->witness.listen.host);
    for (size_t index = 0; sound && index < options->server.listen_count; index++)
        sound = check_host(options->server.listen[index].host);
    for (size_t index = 0; sound && index < options->replication.listen_count; index++)
        sound = check_host(options->replication.listen[index].host);
    return sound;
}

int check_before_restart(const struct options *options)
{
    int status = 0;

    (void)signal(SIGCHLD, SIG_DFL);
    pid_t child = fork();
    if (child == 0)
        _exit(check_hosts(options) ? check_run(options) : EXIT_FAILURE);
    if (child < 0 || waitpid(child, &status, 0) < 0) {
        log_warning("cannot check the options: %s", strerror(errno));
        return EX_OSERR;
    }
    if (status != 0)
        log_warning("nothing was stopped or started");
    return WIFEXITED(status) ? WEXITSTATUS(status) : EXIT_FAILURE;
}
