#include "tests/unit/suites.h"

#include "base/memory.h"
#include "tests/unit/options/fixture.h"

#define SECRET "0123456789abcdef"
#define DESCRIPTION_SIZE 512

struct example {
    const char *line;
    const char *expected;
};

START_TEST(has_the_defaults)
{
    parse("");
    ck_assert_uint_eq(options.store.memory_limit, 64 * MIB);
    ck_assert_uint_eq(options.store.item_size_max, MIB);
    ck_assert_uint_eq(options.store.chunk_min, 16);
    ck_assert_double_eq(options.store.growth_factor, 1.08);
    ck_assert_uint_eq(options.server.threads, 4);
    ck_assert_uint_eq(options.server.connection_limit, 1024);
    ck_assert_uint_eq(options.server.unix_mask, 0700);
    ck_assert_uint_eq(options.server.tls.min_version, 2);
    ck_assert_int_eq(options.server.prefix_delimiter, ':');
    ck_assert(!options.server.detail_enabled);
    ck_assert_uint_eq(options.replication.timeout_ms, 2000);
    ck_assert_uint_eq(options.replication.log_bytes, 32 * MIB);
    ck_assert_uint_eq(options.replication.removal_bytes, 16 * MIB);
    uint64_t seed = options.store.seed;
    parse("");
    ck_assert_uint_ne(options.store.seed, seed);
}
END_TEST

static const char *const same_settings[] = {
    "-m 2048 -I 5242880 -c 9 -t 2 -R 7 -b 3 -f 1.5 -n 8 -a 0660 -u me -B ascii -M -C -L -A -F -r "
    "-k "
    "-vvv",
    "-m2048m -I5m -c9 -t2 -R7 -b3 -f1.5 -n8 -a660 -ume -Bascii -MCLAFrk -v -vv",
    "-m~2G -I~5120K -c~9 -t~2 -R~7 -b~3 -f~1.5 -n~8 -a~660 -u~me -B~ascii  -MCLAFrkvvv",
    "--memory-limit=2048MB --max-item-size 5M --conn-limit=1 --conn=9 --threads=2 --user=me "
    "--max-reqs-per-event=7 --listen-backlog=3 --slab-growth-factor=1.5 --slab-min-size=8 "
    "--unix-mask=660 --protocol=ascii --disable-evictions --disable-cas --enable-largepages "
    "--enable-shutdown --disable-flush-all --enable-coredumps --lock-memory --verbose -vv",
};

START_TEST(takes_every_spelling)
{
    parse(same_settings[_i]);
    const struct store_options *store = &options.store;
    const struct server_settings *server = &options.server;
    ck_assert_uint_eq(store->memory_limit, 2048 * MIB);
    ck_assert_uint_eq(store->item_size_max, 5 * MIB);
    ck_assert(store->growth_factor == 1.5 && store->chunk_min == 8);
    ck_assert(store->refuse_when_full && store->no_cas && store->preallocate);
    ck_assert(server->connection_limit == 9 && server->threads == 2 && server->backlog == 3);
    ck_assert(server->requests_per_event == 7 && server->unix_mask == 0660);
    ck_assert(server->protocol == BINDING_ASCII && server->shutdown_enabled);
    ck_assert(server->flush_disabled && options.process.core_dumps && options.process.lock_memory);
    ck_assert_uint_eq(options.process.connection_limit, 9);
    ck_assert_str_eq(options.process.user, "me");
    ck_assert_int_eq(options.verbosity, 3);
}
END_TEST

START_TEST(takes_extended_options)
{
    parse("-o modern,idle_timeout=5,hashpower=20, --extended=idle_timeout=7,~slab_automove "
          "-o ssl_key=a=b,ssl_keyformat=der,ssl_min_version=3,ssl_verify_mode=2,slab_automove=2");
    ck_assert_uint_eq(options.server.idle_timeout_seconds, 7);
    ck_assert_str_eq(options.server.tls.key, "a=b");
    ck_assert(options.server.tls.key_is_der);
    ck_assert_uint_eq(options.server.tls.min_version, 3);
    ck_assert_uint_eq(options.server.tls.verify_mode, TLS_VERIFY_REQUIRE);
}
END_TEST

START_TEST(takes_its_own_options)
{
    parse("--peer-timeout 0.29 --removal-buffer 16k --import old --metrics-listen :9150 -D /");
    ck_assert_uint_eq(options.replication.timeout_ms, 290);
    ck_assert_uint_eq(options.replication.removal_bytes, 16384);
    ck_assert(strcmp(options.import.host, "old") == 0 && options.import.port == 11211);
    ck_assert(options.metrics.host[0] == '\0' && options.metrics.port == 9150);
    ck_assert(options.server.prefix_delimiter == '/' && options.server.detail_enabled);
}
END_TEST

START_TEST(the_queue_length_only_raises_the_default_buffer)
{
    parse("-q 8192");
    ck_assert_uint_eq(options.replication.log_bytes, 32 * MIB);
    parse("-q 20000000");
    ck_assert_uint_eq(options.replication.log_bytes, 20000000ULL * REPLICATION_WRITE_BYTES);
    parse("--replication-buffer 1m -q 20000000");
    ck_assert_uint_eq(options.replication.log_bytes, MIB);
}
END_TEST

START_TEST(takes_actions_and_requests_for_text)
{
    parse("-d shutdown -P pid --peer-secret-file /missing");
    ck_assert_int_eq(options.process.action, PROCESS_STOP);
    parse("-P pid --daemon restart");
    ck_assert(options.process.action == PROCESS_RESTART && options.process.background);
    parse("-d start");
    ck_assert(options.process.action == PROCESS_RUN && options.process.background);
    ck_assert_int_eq(try_parse("--config /missing -h"), OPTIONS_HELP);
    ck_assert_int_eq(try_parse("-V"), OPTIONS_VERSION);
    ck_assert_int_eq(try_parse("-i"), OPTIONS_LICENSE);
}
END_TEST

/* Each listener as HOST/TCP/UDP. */
static const struct example listeners[] = {
    {"", " /11211/0"},
    {"-l *", " /11211/0"},
    {"-l a -l ::1 -p 5", " a/5/0 ::1/5/0"},
    {"-l a:1,[::1]:2;b", " a/1/0 ::1/2/0 b/11211/0"},
    {"-l a,a -l a:11211", " a/11211/0"},
    {"-U 5", " /5/5"},
    {"-U 5 -p 6 -l a,b:7", " a/6/5 b/7/7"},
    {"-U 5 -p 6 -l a,a:5", " a/6/5 a/5/0"},
    {"-U 5 -p 0 -l a:7", " a/0/7"},
    {"-s path -l a -p 5 -U 5", ""},
    {"-Z -o ssl_chain_cert=c -l a,notls:a:5", " a/11211/0+tls a/5/0"},
};

START_TEST(derives_the_listeners)
{
    parse(listeners[_i].line);
    char text[DESCRIPTION_SIZE] = "";
    for (size_t index = 0; index < options.server.listen_count; index++) {
        const struct listen_setting *listen = &options.server.listen[index];
        (void)snprintf(text + strlen(text), sizeof text - strlen(text), " %s/%u/%u%s", listen->host,
                       listen->tcp_port, listen->udp_port, listen->tls ? "+tls" : "");
    }
    ck_assert_str_eq(text, listeners[_i].expected);
}
END_TEST

static const struct example replications[] = {
    {"", "on :11212"},
    {"-X 0", "off"},
    {"-x peer -X 0 --sync", "off"},
    {"-X 5", "on :5 required"},
    {"-x peer", "on :11212 dials peer:11212"},
    {"-x peer -X 5", "on :5 dials peer:5"},
    {"-x peer -X 5:6", "on :5 dials peer:6"},
    {"-x [::1]:7 -X 5:6", "on :5 dials ::1:7"},
    {"-x peer -X 0:6", "on dials peer:6"},
    {"-l a:1,a:2,b", "on a:11212 b:11212"},
    {"-l a --peer-listen b,c:9", "on b:11212 c:9 required"},
    {"-p 11212", "off"},
    {"-l a -p 11212 --peer-listen b", "on b:11212 required"},
    {"-s path", "off"},
    {"-s path -q 5 --peer-timeout 1", "off"},
    {"-s path -X 5 -l a", "on a:5 required"},
    {"-s path -x peer", "on :11212 dials peer:11212"},
    {"-Y users", "off"},
    {"-S", "off"},
    {"-Z -o ssl_chain_cert=c", "off"},
    {"-S -x peer -X 0", "off"},
    {"-Y users --peer-secret-file FILE", "on :11212"},
};

START_TEST(derives_the_replication)
{
    write_file(SECRET, strlen(SECRET));
    parse(replications[_i].line);
    const struct replication_options *replication = &options.replication;
    char text[DESCRIPTION_SIZE] = "";
    FILE *stream = fmemopen(text, sizeof text, "w");
    (void)fprintf(stream, replication->enabled ? "on" : "off");
    for (size_t index = 0; index < replication->listen_count; index++)
        (void)fprintf(stream, " %s:%u", replication->listen[index].host,
                      replication->listen[index].port);
    if (replication->port_required)
        (void)fprintf(stream, " required");
    if (replication->peer.host[0] != '\0')
        (void)fprintf(stream, " dials %s:%u", replication->peer.host, replication->peer.port);
    (void)fclose(stream);
    ck_assert_str_eq(text, replications[_i].expected);
}
END_TEST

static const struct example errors[] = {
    {"-j", "-j: unknown option"},
    {"-vj", "-j: unknown option"},
    {"--colour=red", "--colour=red: unknown option"},
    {"-\xc3\xa9", "-\\xc3\\xa9: unknown option"},
    {"-sync", "-sync: a long option begins with two dashes"},
    {"--sync=no", "--sync: it takes no value"},
    {"-m", "-m: the value is missing"},
    {"--port", "--port: the value is missing"},
    {"-P -d", "-P -d: the value is missing"},
    {"-x --sync", "-x --sync: the value is missing"},
    {"-l~", "-l: the value is missing"},
    {"-l ,", "the value is missing"},
    {"stop", "stop: an action must follow -d"},
    {"\xe2\x80\x93l a", "neither an option nor"},
    {"--con 5", "--con: ambiguous; it could be --conn-limit or --config"},
    {"--peer-=5", "--peer-=5: ambiguous; it could be --peer-port or --peer-listen or"},
    {"-l proto[proxy]:a", "expected proto[ascii]"},
    {"-l tag[x]a", "a character that no name"},
    {"-l a,proto[ascii]:a", "port 11211 twice, with different prefixes"},
    {"-Y f -l proto[binary]:a", "-Y works only with -l proto[ascii]:"},
    {"-l mtls:a", "mtls: needs -Z"},
    {"-Z -o ssl_chain_cert=c -l mtls:a", "needs -o ssl_ca_cert"},
    {"-Z -o ssl_chain_cert=c -l mtls:notls:a", "both notls: and mtls:"},
    {"--peer-listen proto[ascii]:a", "only -l takes proto[ascii]:"},
    {"-- -m", "-m: neither an option nor"},
    {"-d sotp", "sotp: -d takes only start"},
    {"-d stop", "need the daemon's -P"},
    {"-p 65536", "-p 65536: expected a whole number from 0 to 65535"},
    {"-p -1", "from 0 to 65535"},
    {"-p 1\n2", "-p 1\\x0a2: expected"},
    {"-p 0", "nothing to listen on"},
    {"-t 0", "from 1 to 256"},
    {"-c 18446744073709551617", "expected a whole number"},
    {"-a 778", "octal"},
    {"-m 0", "of megabytes, or of k, m or g, from 1024k to 2t"},
    {"-m 2097153", "from 1024k to 2t"},
    {"-m 1.5g", "whole number"},
    {"-m 64x", "whole number"},
    {"-m 17592186044480", "whole number"},
    {"-m 1", "at most half of -m"},
    {"-I 1023", "from 1k to 1024m"},
    {"-f 1", "above 1"},
    {"-f nan", "above 1"},
    {"-f 1,25", "above 1"},
    {"-B meta", "ascii, binary or auto"},
    {"-D ab", "one character"},
    {"-o modern,ext_path=/disk:1G", "-o ext_path=/disk:1G: storing items on disk is not supported"},
    {"-o proxy_config=routes.lua", "proxy is not supported"},
    {"-o modern,moden", "-o moden: unknown extended option"},
    {"-o idle_timeout", "idle_timeout needs a value"},
    {"-o ssl_session_cache=0", "takes no value"},
    {"-o ssl_keyformat=ENGINE", "PEM or DER"},
    {"-o ssl_min_version=4", "tlsv1.0 to tlsv1.3"},
    {"-X", "--disable-dumping"},
    {"-X -v", "--disable-dumping"},
    {"-X 5:0", "LISTEN:CONNECT"},
    {"-X 65536", "LISTEN:CONNECT"},
    {"-X 0:5", "add -x"},
    {"-X 11211", "port 11211 cannot serve both"},
    {"-p 11212 -x peer", "port 11212 cannot serve both"},
    {"-x :5", "the host is missing"},
    {"-x a,b", "-x a,b: the host has a character"},
    {"--peer-timeout 0", "seconds from 0.05 to 3600"},
    {"--peer-timeout 500ms", "expected seconds"},
    {"--replication-buffer 32", "from 16k to 64g"},
    {"--metrics-listen 9150", "ADDRESS:PORT"},
    {"--peer-secret-file /missing", "/missing: No such file"},
    {"--peer-listen notls:a", "only -l"},
    {"-l notls:a", "needs -Z"},
    {"-l a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a", "more than 32"},
    {"-Z", "ssl_chain_cert"},
    {"-Z -o ssl_chain_cert=c -l a,notls:a", "both with and without TLS"},
    {"-Z -o ssl_chain_cert=c -U 5", "UDP has no TLS"},
    {"-Y users -S", "together"},
    {"-Y users -B binary", "-Y works only with -B ascii"},
    {"-S -B ascii", "-S works only with -B binary"},
    {"-S -U 5", "UDP has no authentication"},
    {"-Y users -x peer", "-x with -Y needs --peer-secret-file"},
    {"-S -X 5", "-X with -S needs --peer-secret-file"},
    {"-S --sync", "--sync with -S needs --peer-secret-file"},
    {"-Z -o ssl_chain_cert=c --peer-listen a", "--peer-listen with -Z needs --peer-secret-file"},
};

START_TEST(names_the_cause)
{
    expect_error(errors[_i].line, errors[_i].expected);
}
END_TEST

START_TEST(trims_and_limits_the_secret)
{
    static const char saved[] = "\xef\xbb\xbf \t" SECRET "\0 tail\r\n\r\n";
    write_file(saved, sizeof saved - 1);
    parse("--peer-secret-file FILE");
    ck_assert_uint_eq(options.replication.secret_length, sizeof SECRET "\0 tail" - 1);
    ck_assert_mem_eq(options.replication.secret, SECRET "\0 tail", sizeof SECRET "\0 tail" - 1);

    char bytes[REPLICATION_SECRET_MAX + 1];
    memset(bytes, 's', sizeof bytes);
    write_file(bytes, REPLICATION_SECRET_MIN - 1);
    expect_error("--peer-secret-file FILE", "has 15 bytes, and must have 16 to 4096");
    write_file(bytes, sizeof bytes);
    expect_error("--peer-secret-file FILE", "has 4097 bytes");
}
END_TEST

Suite *options_suite(void)
{
    TCase *cases = tcase_create("options");
    tcase_add_checked_fixture(cases, set_up, tear_down);
    tcase_add_test(cases, has_the_defaults);
    tcase_add_loop_test(cases, takes_every_spelling, 0, COUNT_OF(same_settings));
    tcase_add_test(cases, takes_extended_options);
    tcase_add_test(cases, takes_its_own_options);
    tcase_add_test(cases, the_queue_length_only_raises_the_default_buffer);
    tcase_add_test(cases, takes_actions_and_requests_for_text);
    tcase_add_loop_test(cases, derives_the_listeners, 0, COUNT_OF(listeners));
    tcase_add_loop_test(cases, derives_the_replication, 0, COUNT_OF(replications));
    tcase_add_loop_test(cases, names_the_cause, 0, COUNT_OF(errors));
    tcase_add_test(cases, trims_and_limits_the_secret);
    Suite *suite = suite_create("options");
    suite_add_tcase(suite, cases);
    return suite;
}
